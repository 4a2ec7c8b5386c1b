"""Keys of several columns, and keys that look alike."""

import json

import numpy as np
import pandas as pd
import pytest
from files import feature, gpx, refusal, save, scanned, sets

PAGES = pd.DataFrame({"doc": [1, 1, 1, 2], "page": [1, 1, 2, 1], "x": [0, 1, 5, 7], "y": 3})


@pytest.mark.parametrize("key", ["doc,page", ["doc", "page"]])
def test_a_key_may_have_several_columns(key):
    PAGES.to_csv("a.csv", index=False)
    PAGES.to_parquet("a.parquet")
    PAGES.to_json("a.jsonl", orient="records", lines=True)
    np.savez("a.npz", **PAGES)
    points = [
        feature("Point", [row.pop("x"), row.pop("y")], **row) for row in PAGES.to_dict("records")
    ]
    save("a.geojson", json.dumps({"features": points}))
    for doc, rows in PAGES.groupby("doc"):
        save(f"parts/doc={doc}/a.csv", rows.drop(columns="doc").to_csv(index=False))
    for given in (PAGES, "a.csv", "a.parquet", "a.jsonl", "a.npz", "a.geojson", "parts"):
        found = sets(given, key=key, coords="x,y")
        assert found == {"1/1": [[0, 3], [1, 3]], "1/2": [[5, 3]], "2/1": [[7, 3]]}


def test_stacks_and_tracks_take_several_columns_too():
    np.savez("a.npz", points=np.ones((2, 1, 2)), doc=["a", "a"], page=[1, 2])
    assert list(sets("a.npz", key="doc,page")) == ["a/1", "a/2"]
    track = '<trk><name>a</name><type>run</type><trkseg><trkpt lon="1" lat="2"/></trkseg></trk>'
    assert sets(save("a.gpx", gpx(track)), key="type,name") == {"run/a": [[1, 2]]}


def test_different_parts_never_give_the_same_key():
    save("a.csv", "a,b,x,y\n1/2,3,0,0\n1,2/3,1,1\n")
    assert sets("a.csv", key="a,b") == {r"1\/2/3": [[0, 0]], r"1/2\/3": [[1, 1]]}
    assert "line 2" in refusal(save("gap.csv", "a,b,x,y\n1,,0,0\n"), key="a,b")
    assert sets(save("comma.csv", '"a,b",x,y\n1,0,0\n'), key="a,b") == {"1": [[0, 0]]}


@pytest.mark.parametrize(
    ("first", "second", "shown"),
    [("Ship", "ship", '"Ship" and "ship"'), ("\xe9", "e\u0301", r"'\xe9' and 'e\u0301'")],
)
def test_keys_that_look_alike_stay_apart_with_a_warning(first, second, shown):
    save("a.csv", f"id,x,y\n{first},0,0\n{second},1,1\n")
    records = [{"key": first, "points": [[0, 0]]}, {"key": second, "points": [[1, 1]]}]
    for name in ("a.csv", save("a.json", json.dumps(records))):
        found, _, notes = scanned(name)
        assert found == {first: [[0, 0]], second: [[1, 1]]}
        assert f"{shown} differ only in letter case or Unicode form" in notes


def test_many_such_keys_give_few_warnings():
    rows = "".join(f"a{n},0,0\nA{n},0,0\n" for n in range(50))
    notes = scanned(save("a.csv", "id,x,y\n" + rows))[2]
    assert notes.count("differ only") == 3
    assert "Further such keys are not listed" in notes
