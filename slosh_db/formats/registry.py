"""The formats: the module in readers/ for each, its file endings, and the options it takes."""

from typing import NamedTuple

_TEXT_TABLE = ("encoding", "delimiter", "decimal", "header")


class Format(NamedTuple):
    module: str
    endings: tuple[str, ...]
    takes: tuple[str, ...] = ()  # which of the options on a file's syntax
    one_set: bool = False  # the file is a set, unless a key column says otherwise


FORMATS = {
    "csv": Format("delimited", (".csv", ".tsv", ".tab"), _TEXT_TABLE),
    "text": Format("delimited", (".txt", ".dat"), _TEXT_TABLE, True),
    "xyz": Format("delimited", (".xyz", ".pts", ".asc"), _TEXT_TABLE, True),
    "jsonl": Format("json.jsonl", (".jsonl", ".ndjson", ".geojsonl", ".geojsons"), ("encoding",)),
    "json": Format("json.document", (".json", ".geojson"), ("encoding",)),
    "parquet": Format("parquet", (".parquet", ".pq", ".geoparquet")),
    "npy": Format("npy", (".npy", ".npz")),
    "hdf5": Format("hdf5", (".h5", ".hdf5")),
    "gpx": Format("gpx", (".gpx",), ("encoding",), True),
    "plt": Format("plt", (".plt",), ("encoding",), True),
    "las": Format("las", (".las", ".laz"), (), True),
    "pcd": Format("pcd", (".pcd",), (), True),
    "ply": Format("meshes.ply", (".ply",), ("samples",), True),
    "off": Format("meshes.off", (".off",), ("encoding", "samples"), True),
    "obj": Format("meshes.obj", (".obj",), ("encoding", "samples"), True),
    "stl": Format("meshes.stl", (".stl",), ("samples",), True),
    "fcs": Format("fcs", (".fcs", ".lmd"), (), True),
    "anndata": Format("anndata", (".h5ad",)),
}
FRAME = Format("frames", ())
SYNTAX_OPTIONS = (*_TEXT_TABLE, "samples")


def format_of(name: str) -> str | None:
    plain = name.lower().removesuffix(".gz")
    return next((kind for kind, one in FORMATS.items() if plain.endswith(one.endings)), None)
