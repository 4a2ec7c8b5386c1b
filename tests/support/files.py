"""Small files in each field's formats, and short ways to read them."""

import struct
from pathlib import Path

import h5py
import lzf
import numpy as np
import pytest

from slosh_db import InvalidInput, formats

PLY_CODES = {"uchar": "B", "ushort": "H", "int": "i", "uint32": "I", "float": "f", "double": "d"}


def save(name, content):
    path = Path(name)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return name


def sets(*paths, **options):
    return {record.key: record.points.tolist() for record in formats.read(*paths, **options)}


def only(*paths, **options):
    (record,) = formats.read(*paths, **options)
    return record


def scanned(*paths, **options):
    """The good sets, the keys of the bad ones, and the notes."""
    notes = []
    items = list(formats.scan(paths, formats.Options(**options), notes.append))
    found = {i.record.key: i.record.points.tolist() for i in items if isinstance(i, formats.Found)}
    return found, [i.key for i in items if isinstance(i, formats.Rejected)], "\n".join(notes)


def refusal(*paths, **options):
    with pytest.raises(InvalidInput) as caught:
        list(formats.read(*paths, **options))
    return str(caught.value)


def ply(elements, style="ascii", comment="made up", newline="\n"):
    """`elements` maps each name to its properties, such as "list uchar int v", and its rows."""
    header, body = ["ply", f"format {style} 1.0", f"comment {comment}"], b""
    for name, (properties, rows) in elements.items():
        header += [f"element {name} {len(rows)}", *(f"property {one}" for one in properties)]
        for row in rows:
            codes, numbers = "", []
            for one, value in zip(properties, row, strict=True):
                kinds = [PLY_CODES.get(word) for word in one.split()[:-1]]
                is_list = len(kinds) == 3
                codes += kinds[1] + kinds[2] * len(value) if is_list else kinds[0]
                numbers += [len(value), *value] if is_list else [value]
            if style == "ascii":
                body += (" ".join(map(str, numbers)) + newline).encode()
            else:
                body += struct.pack("<>"["big" in style] + codes, *numbers)
    return newline.join([*header, "end_header", ""]).encode() + body


def pcd(points, style="ascii", height=1):
    """Of a structured array."""
    kinds = [points.dtype[name] for name in points.dtype.names]
    header = {
        "# .PCD": ["v0.7"],
        "VERSION": [0.7],
        "FIELDS": points.dtype.names,
        "SIZE": [kind.base.itemsize for kind in kinds],
        "TYPE": [kind.base.kind.upper() for kind in kinds],
        "COUNT": [max(kind.shape, default=1) for kind in kinds],
        "WIDTH": [len(points) // height],
        "HEIGHT": [height],
        "POINTS": [len(points)],
        "DATA": [style],
    }
    body = points.tobytes()
    if style == "ascii":
        rows = ([n for value in point for n in np.ravel(value).tolist()] for point in points)
        body = "".join(" ".join(map(str, row)) + "\n" for row in rows).encode()
    elif style == "binary_compressed":
        plain = b"".join(points[name].tobytes() for name in points.dtype.names)
        packed = lzf.compress(plain, 2 * len(plain) + 64)
        body = struct.pack("<II", len(packed), len(plain)) + packed
    lines = (" ".join(map(str, [word, *values])) + "\n" for word, values in header.items())
    return "".join(lines).encode() + body


def fcs(events, names, **keywords):
    """The array's type becomes the file's. A keyword's name lacks its dollar."""
    fields = {
        "MODE": "L",
        "DATATYPE": {"f4": "F", "f8": "D"}.get(events.dtype.str[1:], "I"),
        "BYTEORD": "4,3,2,1" if events.dtype.str[0] == ">" else "1,2,3,4",
        "PAR": len(names),
        "TOT": len(events),
    }
    for n, name in enumerate(names, 1):
        fields |= {f"P{n}N": name, f"P{n}B": 8 * events.itemsize, f"P{n}R": 1024, f"P{n}E": "0,0"}
    pairs = (
        f"${name}/{str(value).replace('/', '//')}/" for name, value in (fields | keywords).items()
    )
    text = ("/" + "".join(pairs)).encode()
    offsets = 58, 57 + len(text), 58 + len(text), 57 + len(text) + events.nbytes, 0, 0
    return b"FCS3.1    " + "".join(f"{at:8}" for at in offsets).encode() + text + events.tobytes()


def h5ad(name, x, genes="abc"):
    """Four cells of two samples. `x` is an array, or one of SciPy's sparse ones."""
    with h5py.File(name, "w") as file:
        if isinstance(x, np.ndarray):
            file["X"] = x
        else:
            for part in ("data", "indices", "indptr"):
                file[f"X/{part}"] = getattr(x, part)
            file["X"].attrs.update({"encoding-type": f"{x.format}_matrix", "shape": x.shape})
        file["var/_index"] = list(genes)
        file["obs/_index"] = ["c1", "c2", "c3", "c4"]
        file["obs/sample/categories"], file["obs/sample/codes"] = ["s1", "s2"], [0, 1, 0, 1]
        file["obs/age/values"], file["obs/age/mask"] = [30, 0, 30, 0], [False, True, False, True]
        file["obsm/X_pca"] = np.arange(8.0).reshape(4, 2)
    return name


def feature(kind, coordinates, **properties):
    geometry = {"type": kind, "coordinates": coordinates}
    return {"type": "Feature", "geometry": geometry, "properties": properties}


def gpx(body):
    return f'<?xml version="1.0"?>\n<gpx xmlns="http://www.topografix.com/GPX/1/1">{body}</gpx>'
