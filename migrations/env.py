"""For `alembic revision --autogenerate`, against the database in $SLOSH_DB.

Users' databases are migrated by slosh_db.storage.schema, which hands each revision its `op`.
Alembic's global `op` will not do there: it may belong to an application's migration under way.
"""

from alembic import context
from alembic.operations import Operations

import slosh_db
from slosh_db.storage.models import Base

with slosh_db.connect() as db, db.engine.begin() as connection:
    context.configure(
        connection=connection,
        target_metadata=Base.metadata,
        version_table_schema="slosh",
        include_schemas=True,
        include_name=lambda name, kind, _: kind != "schema" or name == "slosh",
    )
    context.run_migrations(op=Operations(context.get_context()))
