"""A long-lived client's copy of an index's bucket rows, and searching with it."""
