"""XYZ files of molecules, and the scans that look like them."""

import pytest
from files import only, refusal, save, scanned, sets

WATER = [[0, 0, 0.12], [0, 0.75, -0.47], [0, -0.75, -0.47]]


def frame(comment="", species="OHH", points=WATER):
    atoms = (f"{one} {x} {y} {z}\n" for one, (x, y, z) in zip(species, points, strict=True))
    return f"{len(points)}\n{comment}\n" + "".join(atoms)


@pytest.mark.parametrize("species", ["OHH", "811"])
@pytest.mark.parametrize(
    "comment",
    [
        "",
        "water",
        "7",
        "-76.4",
        "step 1 0.5 -76.4",
        "i = 1, time = 0.5, E = -17.2",
        'a quote " left open',
        'Lattice="6 0 0 0 6 0 0 0 6" Properties=species:S:1:pos:R:3',
    ],
)
def test_each_frame_is_a_set_whatever_its_comment(comment, species):
    assert sets(save("a.xyz", frame(comment, species))) == {"a.xyz": WATER}
    two = frame(comment, species) + frame(comment, species[:2], WATER[:2])
    assert sets(save("b.xyz", two)) == {"b.xyz/0": WATER, "b.xyz/1": WATER[:2]}
    assert only("b.xyz", per_file=True).points.tolist() == WATER + WATER[:2]


def test_extended_xyz_declares_its_columns():
    save("a.xyz", "1\nProperties=mass:R:1:forces:R:3:pos:R:3:species:S:1\n16 7 8 9 1 2 3 O\n")
    record = only("a.xyz", weights="mass")
    assert (record.points.tolist(), record.weights.tolist()) == ([[1, 2, 3]], [16])


def test_a_bad_frame_is_named():
    assert "line 6: it is cut short" in refusal(save("a.xyz", frame() + "3\n\nO 0 0 0\n"))
    assert "line 6: the count" in refusal(save("a.xyz", frame() + "H 0 0 0\n"))
    found, rejected, _ = scanned(save("a.xyz", frame() + "1\n\nO 0 0 1.2.3\n"))
    assert (found, rejected) == ({"a.xyz/0": WATER}, ["a.xyz/1"])


@pytest.mark.parametrize(
    "content",
    [
        "2\n1 2.5 3 255\n4 5.5 6 255\n",
        "2\nx y z intensity\n1 2.5 3 255\n4 5.5 6 255\n",
        "1\n1 2.5 3 255\n1\n4 5.5 6 255\n",
        "2\n\n1 2.5 3\n4 5.5 6\n",
    ],
)
def test_a_scan_that_starts_with_a_count_is_no_molecule(content):
    assert sets(save("a.xyz", content)) == {"a.xyz": [[1, 2.5, 3], [4, 5.5, 6]]}
