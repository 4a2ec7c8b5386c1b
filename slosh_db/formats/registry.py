"""The readers. Each is a module of this package with a function `read(source, options)`."""

# format: (module, file endings)
FORMATS = {
    "csv": ("delimited", (".csv", ".tsv", ".tab")),
    "text": ("delimited", (".txt", ".dat")),
    "xyz": ("delimited", (".xyz", ".pts", ".asc")),
    "jsonl": ("jsonl", (".jsonl", ".ndjson")),
    "json": ("json_document", (".json", ".geojson")),
    "parquet": ("parquet", (".parquet", ".pq")),
    "npy": ("npy", (".npy", ".npz")),
    "hdf5": ("hdf5", (".h5", ".hdf5")),
    "las": ("las", (".las", ".laz")),
    "ply": ("mesh", (".ply",)),
    "off": ("mesh", (".off",)),
    "obj": ("mesh", (".obj",)),
    "stl": ("mesh", (".stl",)),
}


def format_of(name: str) -> str | None:
    plain = name.lower().removesuffix(".gz")
    return next((kind for kind, (_, endings) in FORMATS.items() if plain.endswith(endings)), None)
