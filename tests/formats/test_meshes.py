"""PLY, OFF, OBJ and STL, in each of their legal forms."""

import struct

import numpy as np
import pytest
import shapely
from files import only, ply, refusal, save, scanned
from hypothesis import given
from hypothesis import strategies as st

XYZ = ["float x", "float y", "float z"]
CORNERS = ["list uchar int vertex_indices"]
STYLES = ["ascii", "binary_little_endian", "binary_big_endian"]
NEWLINES = st.sampled_from(["\n", "\r\n"])
OUTLINES = [
    [(0, 0), (2, 0), (0, 2)],
    [(0, 0), (3, 0), (3, 1), (0, 1)],
    [(4, 0), (1, 1), (0, 4), (0, 0)],
    [(4, 0), (4, 1), (1, 1), (1, 4), (0, 4), (0, 0)],
]


@st.composite
def meshes(draw):
    """Flat polygons, some of them concave, each at its own height. The last vertex is unused."""
    vertices, faces = [], []
    for height, outline in enumerate(
        draw(st.lists(st.sampled_from(OUTLINES), min_size=1, max_size=4))
    ):
        turned = np.roll(outline, draw(st.integers(0, 5)), axis=0)[
            :: draw(st.sampled_from([1, -1]))
        ]
        faces.append(list(range(len(vertices), len(vertices) + len(outline))))
        vertices += [[x, y, height] for x, y in turned.tolist()]
    return [*vertices, [9, 9, 9]], faces


def assert_reads_back(path, vertices, faces):
    assert only(path, samples=0).points.tolist() == vertices
    points = only(path).points
    polygons = [shapely.Polygon([vertices[i][:2] for i in face]) for face in faces]
    for height, polygon in enumerate(polygons):
        on_it = points[points[:, 2] == height]
        assert len(on_it) == pytest.approx(1024 * polygon.area / sum(shapely.area(polygons)), abs=4)
        assert shapely.distance(polygon, shapely.points(on_it[:, :2])).max() < 1e-9


@given(meshes(), st.sampled_from(STYLES), NEWLINES, st.booleans(), st.permutations(range(3)))
def test_ply_reads_back(mesh, style, newline, extras, order):
    vertices, faces = mesh
    elements = [
        (
            "vertex",
            (
                ["double z", "list ushort float view", "float x", "int y"],
                [[z, [1] * (x % 3 * extras), x, y] for x, y, z in vertices],
            ),
        ),
        (
            "face",
            (
                ["uchar flags", "list uchar uint32 vertex_index", "list uchar float uv"],
                [[7, f, [0.5] * extras] for f in faces],
            ),
        ),
        ("edge", (["int vertex1", "int vertex2"], [[0, 1]] * extras)),
    ]
    content = ply(dict(elements[i] for i in order), style, "element face 99 end_header é", newline)
    assert_reads_back(save("a.ply", content), vertices, faces)


@given(
    meshes(),
    st.sampled_from(["", "C", "N", "ST", "STCN", "4", None]),
    st.sampled_from(["", " ", "\n# c\n\n"]),
    st.sampled_from([" ", "\n"]),
    NEWLINES,
)
def test_off_reads_back(mesh, prefix, gap, between, newline):
    vertices, faces = mesh
    rows = [
        [2 * x for x in [*v, 1]] if prefix == "4" else v + [0.5] * len(prefix or "")
        for v in vertices
    ]
    lines = [
        ("" if prefix is None else f"{prefix}OFF{gap}") + f"{len(vertices)} {len(faces)} 0",
        *(" ".join(map(str, row)) + " # vertex" for row in rows),
        *(between.join(map(str, [len(face), *face])) + " 255 0 0" for face in faces),
    ]
    assert_reads_back(save("a.off", "\n".join(lines).replace("\n", newline)), vertices, faces)


@given(
    meshes(),
    st.booleans(),
    st.sampled_from(["{}", "{}/1", "{}//1", "{}/2/1"]),
    st.sampled_from([" ", "\t", " \\\n"]),
    NEWLINES,
)
def test_obj_reads_back(mesh, relative, corner, gap, newline):
    vertices, faces = mesh
    lines = ["# C:\\models\\", "mtllib none.mtl", "vt 0 0", "vt 1 1", "vn 0 0 1"]
    for face in faces:
        lines += [f"o part{face[0]}", f"usemtl m{face[0] % 2}"]
        lines += ["v {} {} {} 1 0 0 # red".format(*vertices[i]) for i in face]
        numbers = [i - face[-1] - 1 if relative else i + 1 for i in face]
        lines.append(gap.join(["f", *map(corner.format, numbers)]))
    text = "\n".join([*lines, "l 1 2", "v 9 9 9"]).replace("\n", newline)
    assert_reads_back(save("a.obj", text), vertices, faces)


@given(
    st.sampled_from(["", "vertex 1 2 3", "outer loop facet é"]),
    st.sampled_from(["binary", "\n", "\r\n", " "]),
    st.booleans(),
)
def test_stl_reads_back(name, style, capitals):
    vertices = [[x, y, z] for z in (0, 1) for x, y in OUTLINES[0]]
    faces = [[0, 1, 2], [3, 4, 5]]
    if style == "binary":
        body = b"".join(
            struct.pack("<12fH", 0, 0, 1, *np.ravel(vertices[f[0] : f[0] + 3]), 0) for f in faces
        )
        content = f"solid {name}".encode().ljust(80) + struct.pack("<I", 2) + body
    else:
        content = ""
        for face in faces:
            corners = ["vertex {:e} {:e} {:e}".format(*vertices[i]) for i in face]
            facet = style.join(
                ["facet normal 0 0 1", "outer loop", *corners, "endloop", "endfacet"]
            )
            content += f"solid {name}{style}{facet}\nendsolid {name}\n"
        content = content.upper() if capitals else content
    assert_reads_back(save("a.stl", content), vertices, faces)


def test_an_stl_vertex_comes_once_however_many_triangles_share_it():
    facet = (
        "facet normal 0 0 1\nouter loop\nvertex 0 0 0\nvertex 1 1 0\nvertex {}\nendloop\nendfacet\n"
    )
    save("a.stl", "solid\n" + facet.format("1 0 0") + facet.format("0 1 0") + "endsolid")
    assert only("a.stl", samples=0).points.tolist() == [[0, 0, 0], [1, 1, 0], [1, 0, 0], [0, 1, 0]]


@pytest.mark.parametrize("style", STYLES)
def test_a_plys_properties_are_columns(style):
    rows = [[0, 1, 2, 9, 7], [3, 4, 5, 26, 8]]
    save("a.ply", ply({"vertex": ([*XYZ, "float opacity", "uchar part"], rows)}, style))
    record = only("a.ply", coords="x,y", weights="opacity")
    assert (record.points.tolist(), record.weights.tolist()) == ([[0, 1], [3, 4]], [9, 26])
    assert scanned("a.ply", key="part")[0] == {"7": [[0, 1, 2]], "8": [[3, 4, 5]]}
    save("flat.ply", ply({"vertex": (XYZ[:2], [[1, 2], [3, 4]]), "face": (CORNERS, [])}, style))
    assert only("flat.ply").points.tolist() == [[1, 2], [3, 4]]


def test_properties_are_interpolated_over_faces_and_strips():
    square = [[0, 0, 0, 1], [1, 0, 0, 3], [0, 1, 0, 1], [1, 1, 0, 3]]
    strips = (["list int int vertex_indices"], [[[0, 1, 2, 3, -1]]])
    save("a.ply", ply({"vertex": ([*XYZ, "float w"], square), "tristrips": strips}))
    record = only("a.ply", weights="w")
    assert record.points.mean(axis=0) == pytest.approx([0.5, 0.5, 0], abs=0.01)
    assert record.weights == pytest.approx(1 + 2 * record.points[:, 0])
    assert "--samples 0" in refusal("a.ply", key="w")


def test_holes_are_named_or_dropped():
    rows = [[0, 0, 0], [np.nan] * 3, [1, 0, 0], [0, 1, 0], [np.inf, 0, 0]]
    save("cloud.ply", ply({"vertex": (XYZ, rows)}))
    save("mesh.ply", ply({"vertex": (XYZ, rows), "face": (CORNERS, [[[0, 1, 2]], [[0, 2, 3]]])}))
    for name, count in (("cloud.ply", 3), ("mesh.ply", 1024)):
        assert all(part in refusal(name) for part in ("vertex 2", "--drop-bad-points"))
        found, _, notes = scanned(name, drop_bad_points=True)
        assert (len(found[name]), "Dropped 2 bad points" in notes) == (count, True)


@pytest.mark.parametrize("name", ["a.ply", "a.off"])
def test_text_keeps_its_digits_in_any_encoding(name):
    point = [4500000.25, 600000.125, 1]
    text = (
        ply({"vertex": (XYZ, [point])}).decode()
        if "ply" in name
        else "OFF\n1 0 0\n4500000.25 600000.125 1\n"
    )
    for content in (text.encode("utf-16"), text.encode("utf-8-sig"), text.replace("\n", "\r")):
        assert only(save(name, content)).points.tolist() == [point]


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.obj", "v 0 0 0\nv 1 0 0\nf -3 -2 -1\nv 0 1 0\n", "not there"),
        ("a.obj", "v 0 0 0\nv 1 0 0\nv 0 1 0\nf 0 1 2\n", "not there"),
        ("a.obj", "v 0 0 0\nv 1 0 0\nv 0 1 0\nf 1 2 3\nf 1 2", "cut short"),
        ("a.obj", "v 0 0 0\nv 1,5 0 0\n", 'vertex 2 has "1,5"'),
        ("a.off", "OFF\n3 1 0\n0 0 0\n1 0 0\n0 1 0\n3 0 1\n", "cut short"),
        ("a.off", "OFF\n3 1 0\n0 0 0\n1 0 0\n0 1 0\n3 0 1 1.5\n", "whole number"),
        (
            "a.stl",
            "solid\nfacet normal 0 0 1\nouter loop\nvertex 0 0 0\nendloop\nendsolid",
            "three",
        ),
    ],
)
def test_damage_is_named(name, content, cause):
    assert cause in refusal(save(name, content))
