"""What PLY, OFF, OBJ and STL share. Faces are sampled by area, if there are any.

They are parsed here because trimesh misreads relative indices, seams, comments and lists.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from slosh_db.base.points import Floats
from slosh_db.errors import InvalidInput
from slosh_db.formats.common import text
from slosh_db.formats.common.messages import DROP_HINT
from slosh_db.formats.common.options import Options
from slosh_db.formats.common.pieces import Piece, check_shape
from slosh_db.formats.common.source import Source
from slosh_db.formats.readers.meshes import faces
from slosh_db.formats.readers.meshes.faces import Faces
from slosh_db.formats.tables import table, to_sets

_SAMPLES = 1024


def pieces(
    source: Source, vertices: Mapping[str, Any], mesh: Faces, options: Options
) -> Iterator[Piece]:
    """`vertices` has a column for each of their properties."""
    count = len(next(iter(vertices.values()), ()))
    if not count:
        raise InvalidInput("it has no vertices")
    if mesh.corners.size and not 0 <= mesh.corners.min() <= mesh.corners.max() < count:
        raise InvalidInput("a face names a vertex that is not there")
    samples = _SAMPLES if options.samples is None else options.samples
    unit = "vertex"
    if samples and (mesh.sizes > 2).any():
        for name in ("key", "order", "metadata"):
            if getattr(options, name):
                raise InvalidInput(f"points drawn from faces have no --{name}; add --samples 0")
        vertices, unit = _sampled(source, vertices, mesh, samples, options), "sample"
        source.note(f"faces are sampled by area, {samples} points for each mesh")
    elif options.samples and source.alone:
        raise InvalidInput("it has no faces, so --samples does not apply")
    elif options.samples:
        source.note("a file without faces gives all of its vertices, whatever --samples says")
    yield from to_sets.pieces(source, table.of_arrays(vertices, unit), options)


def xyz(vertices: Floats) -> dict[str, Any]:
    names = "xyz" if vertices.shape[1] <= 3 else [f"x{i + 1}" for i in range(vertices.shape[1])]
    return dict(zip(names, vertices.T, strict=False))


def _sampled(
    source: Source, vertices: Mapping[str, Any], mesh: Faces, count: int, options: Options
) -> dict[str, Any]:
    """Every property is interpolated, so that a colour or a weight can be asked for too."""
    numbers = {name: column for name, column in vertices.items() if column.ndim == 1}
    by_name = {name.casefold(): column for name, column in numbers.items()}
    if not {"x", "y"} <= set(by_name):
        raise InvalidInput("its vertices have no x and y to sample by; --samples 0 takes them")
    places = np.column_stack(np.broadcast_arrays(*(by_name.get(axis, 0) for axis in "xyz")))
    places = places.astype(np.float64)
    triangles = faces.triangles(places, mesh)
    holes = ~np.isfinite(places).all(axis=1)
    if (torn := holes[triangles].any(axis=1)).any():
        first = int(holes.argmax()) + 1
        if not options.drop_bad_points:
            raise InvalidInput(f"vertex {first} is NaN or infinite. {DROP_HINT}, with their faces")
        source.drop(int(holes.sum()), source.at(first, "vertex"))
        triangles = triangles[~torn]
    chosen, shares = faces.sampled(places[triangles], count)
    points = {}
    for name, column in numbers.items():
        first, second, third = column[triangles[chosen]].astype(np.float64).T
        points[name] = first + (shares[:, 0] * (second - first) + shares[:, 1] * (third - first))
    return points


def content(source: Source, options: Options, vertex: str, per_vertex: int = 1) -> str:
    """A mesh's text. Its vertices are counted as they arrive, by the word that starts each."""

    def counted(stream: Any) -> Iterator[str]:
        count = 0
        for block in text.blocks(stream):
            count += block.count(f"{vertex} ") + block.count(f"{vertex}\t")
            check_shape(count // per_vertex, 3, "so far it")
            yield block

    # Only names and comments can be other than ASCII, and they are not used.
    with text.opened(source, options.encoding or "latin-1") as stream:
        return text.within_limits(counted(stream))


def indices(values: Any) -> Any:
    """Vertex numbers, which text gives as floats."""
    if values.dtype.kind == "f" and not ((values % 1 == 0) & (np.abs(values) < 2**53)).all():
        raise InvalidInput("a face names a vertex by something other than a whole number")
    return values.astype(np.int64)
