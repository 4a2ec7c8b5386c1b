"""Arrays on their way to and from a driver: in binary wherever the driver allows."""

from typing import Any

import numpy as np
from psycopg.adapt import AdaptersMap, Dumper
from psycopg.pq import Format

from slosh_db.base.points import Floats
from slosh_db.storage import wire

_FLOAT8_ARRAY = 1022


class ArrayParam:
    """A float8[] parameter for psycopg 3, on a connection that `register` has prepared."""

    def __init__(self, numbers: Floats) -> None:
        self.numbers = numbers

    def __repr__(self) -> str:
        return f"<array of shape {self.numbers.shape}>"


class _TextDumper(Dumper):
    oid = _FLOAT8_ARRAY

    def dump(self, obj: ArrayParam) -> bytes:
        return wire.numbers_literal(obj.numbers).encode()


class _BinaryDumper(Dumper):
    oid, format = _FLOAT8_ARRAY, Format.BINARY

    def dump(self, obj: ArrayParam) -> bytes:
        return wire.float8_array(obj.numbers)


def register(adapters: AdaptersMap) -> None:
    """The last one is preferred. A cursor that binds on the client can only use the first."""
    adapters.register_dumper(ArrayParam, _TextDumper)
    adapters.register_dumper(ArrayParam, _BinaryDumper)


def read(value: Any) -> Floats:
    """From the result of array_send, or from lists where a statement is the user's own."""
    if isinstance(value, bytes | memoryview):
        return wire.read_array(bytes(value))
    return np.array(value, np.float64)
