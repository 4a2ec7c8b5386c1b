"""Every error that a user can cause."""

from json.encoder import encode_basestring


class SloshError(Exception):
    """The base of all errors of this package."""


class InvalidInput(SloshError, ValueError):
    """A set, a file or an option cannot be used as given."""


class NotFound(SloshError, LookupError):
    """There is no such collection or set."""


class AlreadyExists(SloshError):
    """The collection's name is taken."""


class ServerError(SloshError):
    """The server could not be started or reached, or it refused a statement."""


class SchemaError(SloshError):
    """The database lacks pgvector, or its `slosh` schema belongs to another release."""


class MissingExtra(SloshError, ImportError):
    """An optional dependency is not installed."""


def quoted(text: str) -> str:
    """Users' text for a message: control characters are escaped, as SQL's to_json does it."""
    return encode_basestring(text)
