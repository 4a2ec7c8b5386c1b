"""Searches against brute force, on ordinary and on awkward data."""

import json
from dataclasses import asdict

import numpy as np
import ot
import pytest
from helpers import (
    FAMILIES,
    POINT,
    BruteForce,
    blobs,
    counting,
    digit_queries,
    digit_records,
    keys,
    one_node,
)
from scipy.spatial.distance import cdist, directed_hausdorff

from slosh_db import Hit, Record
from slosh_db.embedding import SlicedWasserstein

QUERIES = digit_queries()


@pytest.fixture(scope="module")
def truth():
    return BruteForce(SlicedWasserstein(2), digit_records())


def in_sql(sql, collection, k=10, recall=0.99):
    """The hits of all queries, and how many of those searches scanned."""
    search = "SELECT * FROM slosh.search(%s, %b::float8[], %s, recall => %s)"
    with sql.transaction(), counting(sql, "_scan") as scans:
        found = [sql.execute(search, [collection.name, q.tolist(), k, recall]) for q in QUERIES]
    return [[Hit(*row) for row in rows] for rows in found], scans[0]


@pytest.mark.parametrize(("recall", "k"), [(0.9, 10), (0.99, 10), (0.95, 1), (0.99, 50)])
def test_the_recall_that_is_asked_for_holds(digits, sql, truth, recall, k):
    found, scans = in_sql(sql, digits, k, recall)
    assert (truth.recall(found, QUERIES, k) >= recall, scans) == (True, 0)
    assert truth.recall(digits.search_many(QUERIES, k, recall=recall), QUERIES, k) >= recall


@pytest.mark.parametrize("route", ["cache", "sql"])
def test_the_second_pass_finds_what_a_thin_first_pass_misses(db, shapes, sql, uncached, route):
    """As after drift, the first pass is far too small. The ratios must make up for that."""
    shapes.upsert(digit_records()[:2000])
    sql.execute(
        """UPDATE slosh.indexes SET calibration = (
            SELECT jsonb_agg(one || '{"groups": 1, "probes": 2, "shortlist": 10}')
            FROM jsonb_array_elements(%s::jsonb) one) WHERE id = %s""",
        [
            json.dumps([*map(asdict, shapes._state.definition.index.calibration)]),
            shapes._state.definition.index_id,
        ],
    )
    sql.execute("UPDATE slosh.collections SET version = DEFAULT WHERE name = %s", [shapes.name])
    thin = (uncached if route == "sql" else db).collection(shapes.name)
    found = thin.search_many(QUERIES, recall=0.95)
    assert thin.info().index.recalls[0.95] == (2, 10)
    assert BruteForce(thin.embedding, digit_records()[:2000]).recall(found, QUERIES) >= 0.95


def test_recall_1_is_brute_force_through_the_index(digits, sql, truth):
    found, scans = in_sql(sql, digits, recall=1)
    assert scans == 0
    for hits, query in zip(found + digits.search_many(QUERIES, recall=1), 2 * QUERIES, strict=True):
        truth.assert_exact(hits, query)


@pytest.mark.parametrize("family", FAMILIES[1:])
def test_every_family_keeps_its_recall(db, name, sql, truth, family):
    collection = db.create_collection(name, 2, hashing=family)
    collection.upsert(digit_records())
    truth.assert_exact(collection.search(QUERIES[0], recall=1), QUERIES[0])
    assert truth.recall(collection.search_many(QUERIES), QUERIES) >= 0.99

    found, scans = in_sql(sql, collection, recall=0.9)
    assert (truth.recall(found, QUERIES) >= 0.9, scans < 25) == (True, True)


@pytest.mark.parametrize(
    ("where", "keep"),
    [
        ({"half": 1}, lambda r: r.metadata["half"] == 1),
        ({"label": 3}, lambda r: r.metadata["label"] == 3),
        ({"number": {"$lt": 12}}, lambda r: r.metadata["number"] < 12),
        ({"label": {"$ne": 7}}, lambda r: r.metadata["label"] != 7),
    ],
)
def test_filters_keep_the_recall_and_are_never_short(digits, truth, where, keep):
    assert truth.recall(digits.search_many(QUERIES, where=where), QUERIES, keep=keep) >= 0.99
    for query in QUERIES[:10]:
        truth.assert_exact(digits.search(query, where=where, recall=1), query, keep=keep)


def test_fewer_than_k_only_when_fewer_match(digits):
    assert len(digits.search(QUERIES[0], where={"number": {"$lt": 4}})) == 4
    assert digits.search(QUERIES[0], where={"label": 11}) == []
    assert len(digits.search(QUERIES[0], k=10**6)) == 5000


def test_the_recall_holds_when_most_sets_have_gone(shapes):
    shapes.upsert(digit_records())
    shapes.delete(where={"label": {"$gte": 0}, "number": {"$gte": 1500}})
    assert shapes.info().index.built_on == 5000
    left = BruteForce(shapes.embedding, digit_records()[:1500])
    assert left.recall(shapes.search_many(QUERIES), QUERIES) >= 0.99


def test_deleting_the_nearest_sets_leaves_k_rows(shapes):
    shapes.upsert(digit_records()[:1500])
    shapes.search_many(QUERIES)
    gone = set(keys(shapes.search(QUERIES[0], 100, recall=1)))
    shapes.delete(gone)
    left = BruteForce(shapes.embedding, [r for r in digit_records()[:1500] if r.key not in gone])
    assert left.recall([shapes.search(QUERIES[0])], QUERIES[:1]) >= 0.9


@pytest.mark.parametrize("radius", [0, 0.02, 0.03, 0.2, np.inf])
def test_within_is_exact(digits, truth, radius):
    for query in QUERIES[:5]:
        count = sum(d <= radius for d in truth.distances(query).values())
        truth.assert_exact(digits.within(query, radius), query, count)


def test_neighbors_leave_the_set_itself_out(digits, truth):
    hits = digits.neighbors("d7", recall=1)
    truth.assert_exact(hits, digit_records()[7].points, keep=lambda r: r.key != "d7")
    assert hits[0].metadata == digits.get(hits[0].key).metadata


def test_search_many_is_many_searches(digits):
    sets = QUERIES * 3
    found = digits.search_many(sets, recall=0.9)
    assert list(map(keys, found)) == [keys(digits.search(one, recall=0.9)) for one in QUERIES] * 3
    assert digits.search_many([]) == []


def test_weights_count_in_sets_and_queries(shapes):
    ends = [[0, 0], [1, 1]]
    shapes.upsert([Record("low", ends, weights=[9, 1]), Record("high", ends, weights=[1, 9])])
    assert shapes.search(ends, 1, weights=[1, 9]) == [Hit("high", pytest.approx(0, abs=1e-6), {})]


def tiled(count, copies):
    return [Record(f"{r.key}-{i}", r.points) for r in blobs(count) for i in range(copies)]


AWKWARD = {
    "duplicates": (tiled(60, 25), {}),
    "one point each": ([Record(r.key, r.points[:1]) for r in blobs(1500)], {}),
    "a far outlier": ([*blobs(1500), Record("far", [[1e12, -1e12]])], {}),
    "far from zero": (blobs(1500, shift=5e6), {"shift": 5e6}),
    "two far clusters": (blobs(800) + blobs(700, prefix="c", shift=300), {}),
    "huge": (blobs(1500, scale=1e40), {"scale": 1e40}),
    "tiny": (blobs(1500, scale=1e-40), {"scale": 1e-40}),
}


@pytest.mark.parametrize("case", AWKWARD)
@pytest.mark.parametrize("family", ["KMeans", "PStable"])
def test_awkward_data_keeps_the_promises(db, name, sql, case, family):
    records, placing = AWKWARD[case]
    collection = db.create_collection(name, 2, hashing=family)
    collection.upsert(records)
    truth = BruteForce(collection.embedding, records)
    queries = [r.points for r in blobs(60, seed=1, **placing)]
    assert truth.recall(collection.search_many(queries), queries) >= 0.985
    for query in queries[:5]:
        tolerance = 1e-4 * placing.get("scale", 1)
        truth.assert_exact(collection.search(query, recall=1), query, tolerance=tolerance)
        rows = sql.execute(
            "SELECT * FROM slosh.search(%s, %s::float8[], recall => 1)", [name, query.tolist()]
        )
        truth.assert_exact([Hit(*row) for row in rows], query, tolerance=tolerance)
    assert collection.check() == []


@pytest.mark.parametrize("family", FAMILIES)
def test_identical_sets_come_in_key_order(db, name, family):
    collection = db.create_collection(name, 2, hashing=family)
    collection.upsert(Record(i, [[1, 2], [3, 4]]) for i in range(1200))
    for recall in (0.9, 1):
        for query in (POINT, [[1, 2], [3, 4]]):
            assert (
                keys(collection.search(query, recall=recall)) == sorted(map(str, range(1200)))[:10]
            )


@pytest.mark.parametrize("drift", [{"shift": 30}, {"scale": 0.02}, {"scale": 10}])
def test_data_that_drifts_after_indexing_is_found(shapes, drift):
    before, after = digit_records()[:1500], blobs(1400, **drift)
    shapes.upsert(before)
    shapes.upsert(after)
    assert shapes.info().index.built_on == 1500
    queries = [r.points for r in blobs(60, seed=1, **drift)]
    truth = BruteForce(shapes.embedding, before + after)
    assert truth.recall(shapes.search_many(queries), queries) >= 0.99


@pytest.mark.parametrize("dim", [1, 128, 768])
def test_any_dimension_works_by_default(db, name, dim):
    collection, records = db.create_collection(name, dim), blobs(40, dim)
    collection.upsert(records)
    collection.reindex()
    query = records[0].points[1:]
    BruteForce(collection.embedding, records).assert_exact(collection.search(query), query)


def chamfer(a, b):
    return (cdist(a, b).min(axis=0).mean() + cdist(a, b).min(axis=1).mean()) / 2


RAW_DISTANCES = {
    "chamfer": chamfer,
    "hausdorff": lambda a, b: max(directed_hausdorff(a, b)[0], directed_hausdorff(b, a)[0]),
    "wasserstein": lambda a, b: np.sqrt(ot.solve_sample(a, b).value),
}


@pytest.mark.parametrize("rerank", RAW_DISTANCES)
def test_a_rerank_orders_the_short_list_by_its_distance(digits, rerank):
    query = np.repeat(QUERIES[0], 3, axis=0)  # large enough that some pairs take the tree
    listed = keys(digits.search(query, 20))
    expected = sorted((RAW_DISTANCES[rerank](query, digits.get(k).points), k) for k in listed)[:5]
    hits = digits.search(query, 5, rerank=rerank, candidates=20)
    assert [hit.distance for hit in hits] == pytest.approx([d for d, _ in expected])
    assert "d7" not in keys(digits.neighbors("d7", rerank=rerank, candidates=10))


def test_normalising_applies_to_queries_and_reranks(db, name):
    collection, records = db.create_collection(name, 2, normalize="unit"), blobs(30)
    collection.upsert(records)
    for rerank in (None, "chamfer"):
        hit = collection.search(5 * records[4].points + 100, rerank=rerank)[0]
        assert (hit.key, hit.distance) == ("b4", pytest.approx(0, abs=1e-6))


@one_node
@pytest.mark.parametrize("usual_radius", [0, 1e-9, 0.02, 0.1, 1e9])
def test_a_guess_of_its_radius_changes_no_short_list(digits, sql, usual_radius):
    guessed, plain = sql.execute(
        """
        WITH held AS MATERIALIZED (
            SELECT b.* FROM slosh.buckets b JOIN slosh.indexes i ON i.id = b.index_id
            JOIN slosh.collections c ON c.id = i.collection_id WHERE c.name = %s
        ), probed AS (SELECT array_agg(DISTINCT code) AS codes FROM held)
        SELECT (slosh._shortlist(i, false, codes, sketch, NULL, 30, NULL, %s)).keys,
            ARRAY(SELECT h.key FROM held h ORDER BY h.sketch <-> one.sketch, h.key LIMIT 30)
        FROM (SELECT * FROM held ORDER BY key LIMIT 1) one, probed, slosh.indexes i
        WHERE i.id = one.index_id
        """,
        [digits.name, usual_radius],
    ).fetchone()
    assert guessed == plain
