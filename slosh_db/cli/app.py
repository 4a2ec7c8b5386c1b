"""The command group: where the database is, and how errors end a command."""

import io
import logging
import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from slosh_db.cli import output
from slosh_db.cli.options import NoticesRepeats
from slosh_db.errors import SloshError

if TYPE_CHECKING:
    from slosh_db import Collection, Database


class _Commands(NoticesRepeats, click.Group):
    command_class = NoticesRepeats

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except click.NoSuchOption as error:
            if error.option_name == "--db":
                raise click.UsageError(
                    "--db goes before the command: slosh --db PLACE ..."
                ) from None
            raise
        except BrokenPipeError:
            raise  # click ends quietly
        except (SloshError, OSError) as error:
            lines = map(output.printable, str(error).expandtabs(2).splitlines())
            raise click.ClickException("\n".join(lines)) from error
        except KeyboardInterrupt:
            output.tell("Interrupted.")
            ctx.exit(130)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.option(
    "--db",
    metavar="URL_OR_FOLDER",
    help="A postgresql:// URL, or a folder for an embedded server. "
    "The default is $SLOSH_DB, else a folder of your own.",
)
@click.version_option(package_name="slosh-db")
def main(db: str | None) -> None:
    """Similarity search over sets of vectors in PostgreSQL.

    Start with `slosh demo`, or load your own files with `slosh ingest`.
    """
    logging.basicConfig(format="%(message)s")
    click.get_current_context().with_resource(warnings.catch_warnings())
    warnings.showwarning = lambda message, *_, **__: output.tell(f"Warning: {message}.")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for a locale without a key's letters


def target() -> str | None:
    given: str | None = click.get_current_context().find_root().params["db"]
    return given


def database(migrate: bool = False) -> "Database":
    """Open until the command ends."""
    import slosh_db

    announce_new_folder()
    return click.get_current_context().with_resource(slosh_db.connect(target(), migrate=migrate))


def collection(name: str) -> "Collection":
    return database().collection(name)


def announce_new_folder() -> None:
    from slosh_db.storage import address

    place = address.locate(target())
    if isinstance(place, Path) and not (place / "postgres").exists():
        output.tell(f"Making a new database in {place}.")
