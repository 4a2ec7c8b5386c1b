"""Searching: a planner without I/O, the backends that run its steps, and the reranks."""
