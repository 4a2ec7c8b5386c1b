"""Run by `slosh migrate`, and by `connect` on an empty database, on a connection of theirs."""

from alembic import context

from slosh_db.storage import schema
from slosh_db.storage.models import Base

connection = context.config.attributes["connection"]
context.configure(
    connection=connection, target_metadata=Base.metadata, version_table_schema="slosh"
)
with context.begin_transaction():
    context.run_migrations()
    schema.install_functions(connection)
