"""The neighbours that calibration keeps, against brute force."""

import numpy as np
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from slosh_db.hashing import KMeans
from slosh_db.hashing.calibration import Calibration, _places


@given(
    count=st.integers(20, 4000),
    batch=st.sampled_from([50, 129, 700, 4000]),
    values=st.sampled_from([2, 5, 1000]),  # few values make duplicates and ties
    farthest_first=st.booleans(),
)
@example(count=4000, batch=700, values=1000, farthest_first=True)
@example(count=4000, batch=4000, values=2, farthest_first=False)
def test_the_nearest_are_kept_with_their_own_codes_and_sketches(
    count, batch, values, farthest_first
):
    vectors = np.random.default_rng(count).integers(values, size=(count, 3)).astype(np.float32)
    queries = vectors[:20]
    if farthest_first:
        vectors = vectors[np.argsort(-cdist(queries[:1], vectors)[0])]
    hasher = KMeans(sketch=2).train(vectors, count)
    codes, sketches = hasher.encode(vectors)
    calibration = Calibration(hasher, queries)
    for start in range(0, count, batch):
        calibration.observe(*(one[start : start + batch] for one in (vectors, codes, sketches)))

    squares = cdist(queries, vectors, "sqeuclidean")
    sketched = cdist(hasher.probe(queries).sketches, sketches)
    for row, kept in enumerate(calibration._squares):
        filled = np.isfinite(kept)
        assert np.array_equal(np.sort(kept[filled]), np.sort(squares[row])[: len(kept)])
        same = (
            (kept[filled, None] == squares[row])
            & (calibration._codes[row, filled] == codes[:, 0])
            & (abs(calibration._sketch_distances[row, filled, None] - sketched[row]) < 1e-2)
        )
        assert same.any(axis=1).all()


def test_each_newcomer_gets_an_empty_place_of_its_own_when_rows_fill_unevenly():
    rows = np.repeat(np.arange(100), np.arange(100))
    places, entering = _places(np.full((100, 129), np.inf), rows, np.ones(len(rows)))
    assert entering.all()
    assert len(set(zip(rows, places, strict=True))) == len(rows)
