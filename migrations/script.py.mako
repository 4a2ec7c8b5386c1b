"""${message}"""

import sqlalchemy as sa
from alembic.operations import Operations
${imports}
revision = "${up_revision}"
down_revision = "${down_revision}"


def upgrade(op: Operations) -> None:
    ${upgrades or "pass"}
