"""Changing and inspecting a collection: writes, index builds and checks."""
