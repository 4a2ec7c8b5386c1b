"""Checks of points and options, limits, and optional dependencies."""
