"""Commands for the server and the schema."""

import os
import shutil
import signal
import subprocess
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING

import click

from slosh_db.cli import app
from slosh_db.cli.output import tell
from slosh_db.errors import SchemaError

if TYPE_CHECKING:
    from slosh_db.server.access import Access
    from slosh_db.server.embedded import EmbeddedServer


def _embedded() -> "EmbeddedServer":
    from slosh_db.server.embedded import EmbeddedServer
    from slosh_db.storage import address

    place = address.locate(app.target())
    if not isinstance(place, Path):
        raise click.ClickException("the database is a server's URL, which slosh does not run")
    return EmbeddedServer(place)


def _access() -> "Access":
    """Open until the command ends, whatever the schema: a backup comes before an upgrade."""
    from slosh_db.server.access import Access

    app.announce_new_folder()
    access = click.get_current_context().with_resource(closing(Access(app.target())))
    try:
        app.database()
    except SchemaError as error:
        tell(f"Note: {error}.")
    return access


@app.main.command()
def start() -> None:
    """Start the embedded server, and leave it running until `slosh stop`."""
    server = _embedded()
    _access()
    server.pin()
    tell(f"The server in {server.folder} is running. `slosh url` gives its address.")


@app.main.command()
def stop() -> None:
    """Stop the embedded server."""
    tell("Stopped." if _embedded().stop() else "The server was not running.")


@app.main.command()
def url() -> None:
    """Print the database's URL, without any password. An embedded server stays running."""
    access = _access()
    if access.server is not None and access.server.pin():
        tell("The embedded server stays running until `slosh stop`.")
    click.echo(access.url)


@app.main.command(
    context_settings={"ignore_unknown_options": True, "help_option_names": ["--help"]}
)
@click.argument("arguments", nargs=-1, type=click.UNPROCESSED)
def psql(arguments: tuple[str, ...]) -> None:
    """Open psql on the database. ARGUMENTS go to psql."""
    from slosh_db.server import binaries
    from slosh_db.storage import address

    access, environment = _access(), dict(os.environ)
    params = access.params()
    if access.server is not None:
        # psql's libpq may be too old to know the options that would overrule these variables.
        environment = {k: v for k, v in environment.items() if k not in address.libpq_variables()}
        params = {name: params[name] for name in ("dbname", "user", "host", "port")}
    # A password on the command line would show in the process list.
    if password := params.get("password"):
        environment["PGPASSWORD"] = password
    program = shutil.which("psql") or binaries.program("psql")
    # Ctrl-C is for psql's query. A handler, unlike SIG_IGN, is not inherited.
    previous = signal.signal(signal.SIGINT, lambda *_: None)
    try:
        status = subprocess.call(
            [program, "--dbname", address.public_url(params), *arguments], env=environment
        )
    finally:
        signal.signal(signal.SIGINT, previous)
    click.get_current_context().exit(status)


@app.main.command()
def sql() -> None:
    """Print a script for psql that installs or upgrades the schema. It needs no server."""
    from slosh_db.storage.script import install_script

    click.echo(install_script())


@app.main.command()
def migrate() -> None:
    """Install the slosh schema, or upgrade it to this release."""
    app.database(migrate=True)
    tell("The schema is up to date.")


@app.main.command()
@click.option("--shards", default=32, show_default=True, help="How many parts each table gets.")
def distribute(shards: int) -> None:
    """Spread the database over a Citus cluster. Writes wait while rows move."""
    tell("Distributed." if app.database().distribute(shards) else "It is already distributed.")
