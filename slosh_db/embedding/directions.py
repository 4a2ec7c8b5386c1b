"""Directions to slice along."""

import numpy as np

from slosh_db.base.points import Floats


def even(count: int, dim: int, random: np.random.Generator) -> Floats:
    """Spread over half the sphere: opposite directions would give the same slice twice."""
    steps = np.arange(count)
    if dim == 2:
        angles = np.pi * steps / count
        return np.column_stack([np.cos(angles), np.sin(angles)])
    if dim == 3:
        heights = (steps + 0.5) / count
        angles = steps * np.pi * (3 - np.sqrt(5))
        radii = np.sqrt(1 - heights**2)
        spiral = np.column_stack([radii * np.cos(angles), radii * np.sin(angles), heights])
        return _balanced(spiral) if count >= dim else spiral
    frames = [
        np.linalg.qr(random.normal(size=(dim, min(dim, count - start))))[0].T
        for start in range(0, count, dim)
    ]
    return np.concatenate(frames)


def independent(count: int, dim: int, random: np.random.Generator) -> Floats:
    return _unit(random.normal(size=(count, dim)))


def _balanced(directions: Floats) -> Floats:
    """Nudge towards a tight frame, so that a shift costs the same whichever way it points."""
    for _ in range(10):
        left, _, right = np.linalg.svd(directions, full_matrices=False)
        directions = _unit(left @ right)
    return directions


def _unit(rows: Floats) -> Floats:
    unit: Floats = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    return unit
