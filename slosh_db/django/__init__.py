"""Sets as a field of a Django model."""

from slosh_db.base.extras import require

require("django", "django")

from slosh_db.django import schema as _schema  # noqa: E402, F401  (extends the schema editor)
from slosh_db.django.field import SetField  # noqa: E402
from slosh_db.django.operations import AttachField  # noqa: E402
from slosh_db.django.query import containing, maxsim, nearest, neighbors, within  # noqa: E402

__all__ = ["AttachField", "SetField", "containing", "maxsim", "nearest", "neighbors", "within"]
