"""Storing and deleting sets from Python."""
