"""Files and data frames to Records, and Records to files."""

from slosh_db.formats.common.options import Found, Options, Rejected
from slosh_db.formats.reading import read, scan
from slosh_db.formats.writing import write

__all__ = ["Found", "Options", "Rejected", "read", "scan", "write"]
