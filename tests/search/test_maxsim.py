"""`maxsim` against brute force, from Python, SQL and the CLI."""

import json
import uuid

import numpy as np
import psycopg
import pytest
from helpers import keys, maxsim_scores, one_node, token_sets
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import slosh_db
from slosh_db import InvalidInput, Record
from slosh_db.embedding import Coverage

DIM = 32


def in_sql(sql, name, query, k=10, where=None, recall=0.99, keys=None, weights=None):
    listed = None if weights is None else list(map(float, weights))
    given = [name, np.array(query, float).tolist(), k, where and json.dumps(where), recall]
    statement = "SELECT key, score FROM slosh.maxsim(%s, %s, %s, %s, %s, %s::text[], %s)"
    return sql.execute(statement, [*given, keys, listed]).fetchall()


@pytest.fixture
def searches(db, uncached, sql):
    """Each gives (key, score) pairs."""

    def in_python(client):
        def search(name, query, k=10, **how):
            return [(hit.key, hit.score) for hit in client.collection(name).maxsim(query, k, **how)]

        return search

    return [in_python(db), in_python(uncached), lambda *given, **how: in_sql(sql, *given, **how)]


def recall_of(hits, query, records, k=10, weights=None):
    """Also checks the number of hits, their order, and each one's score."""
    truth = maxsim_scores(query, records, weights)
    slack = 2e-6 * (len(query) if weights is None else np.sum(weights))
    scores = [score for _, score in hits]
    assert len(dict(hits)) == len(hits) == min(k, len(truth))
    assert scores == sorted(scores, reverse=True)
    assert scores == pytest.approx([truth[key] for key, _ in hits], abs=slack)
    last = sorted(truth.values(), reverse=True)[len(hits) - 1] - 2 * slack
    return np.mean([truth[key] >= last for key, _ in hits])


def indexed_collection(db, name, sets):
    records = [Record(str(i), points, {"third": i % 3}) for i, points in enumerate(sets)]
    collection = db.create_collection(
        name, DIM, embedding=Coverage(DIM, landmarks=301), hashing="Signatures", normalize="cosine"
    )
    collection.upsert(records)
    assert collection.info().index is not None
    return records


@pytest.fixture(scope="module")
def pages(db):
    name = f"pages-{uuid.uuid4().hex[:8]}"
    yield name, indexed_collection(db, name, token_sets(1500, DIM))
    db.drop_collection(name)


def test_queries_that_are_no_pieces_of_sets_get_their_recall(pages, searches):
    name, records = pages
    queries = token_sets(25, DIM, seed=5, size=6)
    for search in searches:
        assert np.mean([recall_of(search(name, one), one, records) for one in queries]) >= 0.98


def test_the_build_measures_what_each_effort_finds(pages, sql):
    query = """SELECT i.settings -> 'efforts' FROM slosh.indexes i
        JOIN slosh.collections c ON c.index_id = i.id WHERE c.name = %s"""
    recalls = [level["recall"] for level in sql.execute(query, [pages[0]]).fetchone()[0]]
    assert recalls == sorted(recalls)
    assert 0.5 < recalls[0] < recalls[-1] == 1


def test_a_search_tries_harder_where_the_build_measured_that_it_must(sql):
    efforts = [{"effort": 3.5, "recall": 0.97}, {"effort": 5, "recall": 0.992}]
    index = json.dumps({"id": 1, "settings": {"efforts": efforts}})
    query = "SELECT slosh._effort(json_populate_record(NULL::slosh.indexes, %s), %s)"
    found = [sql.execute(query, [index, recall]).fetchone()[0] for recall in (0.9, 0.99, 1)]
    assert found == [3.5, 5, None]


@one_node
def test_a_search_reads_a_small_share_of_the_sets(pages, sql):
    name, records = pages
    read = (
        "SELECT idx_tup_fetch + seq_tup_read FROM pg_stat_xact_user_tables WHERE relname = 'sets'"
    )
    with sql.transaction():
        (before,) = sql.execute(read).fetchone()
        for query in token_sets(10, DIM, seed=5, size=6):
            in_sql(sql, name, query)
        assert (sql.execute(read).fetchone()[0] - before) / 10 < len(records) / 6


@pytest.mark.parametrize("noise", [0, 1e-3])
def test_many_duplicates_do_not_lower_the_recall(db, name, noise):
    random = np.random.default_rng(0)
    sets = [one + random.normal(0, noise, one.shape) for one in token_sets(150, DIM) * 12]
    records = indexed_collection(db, name, sets)
    found = [
        recall_of([(hit.key, hit.score) for hit in db.collection(name).maxsim(one)], one, records)
        for one in token_sets(40, DIM, seed=5, size=6)
    ]
    assert np.mean(found) >= 0.99


@pytest.mark.parametrize(
    ("how", "keep", "least"),
    [
        ({"recall": 1}, lambda i: True, 1),
        ({"where": {"third": 1}}, lambda i: i % 3 == 1, 0.9),
        ({"keys": [str(i) for i in range(150)], "recall": 0.5}, lambda i: i < 150, 1),
        (
            {"keys": [*map(str, range(1200))], "where": {"third": 0}},
            lambda i: i < 1200 and not i % 3,
            0.9,
        ),
        ({"keys": ["7", "unknown"]}, lambda i: i == 7, 1),
    ],
)
@pytest.mark.parametrize("k", [3, 120])
def test_filters_and_keys_never_leave_it_short(pages, searches, how, keep, least, k):
    name, records = pages
    (query,) = token_sets(1, DIM, seed=6, size=6)
    matching = [one for one in records if keep(int(one.key))]
    for search in searches:
        assert recall_of(search(name, query, k, **how), query, matching, k) >= least


@st.composite
def padded_sets(draw, dim):
    """With rows of zeros and weights, in a type that decides how it is stored."""
    size = draw(st.integers(1, 6))
    kind = draw(st.sampled_from([np.float16, np.float32, np.float64]))
    points = np.random.default_rng(draw(st.integers(0, 3))).normal(size=(size, dim)).astype(kind)
    points[1:][draw(arrays(bool, size - 1))] = 0
    weights = draw(st.none() | arrays(float, size, elements=st.sampled_from([0, 0.5, 1, 3])))
    if weights is not None:
        weights[0] = 2
    return points, weights


@pytest.mark.parametrize(("preset", "dim"), [("tokens", 128), ("tokens", 150), (None, 3)])
@settings(max_examples=8)
@given(data=st.data())
def test_any_history_agrees_with_brute_force(db, searches, name, preset, dim, data):
    collection, stored = db.create_collection(name, dim, preset=preset), {}
    some_keys = st.sampled_from("abcdefg")
    try:
        for _ in range(3):
            written = data.draw(st.dictionaries(some_keys, padded_sets(dim), min_size=1))
            gone = data.draw(st.sets(some_keys)) - set(written)
            stored |= {key: Record(key, one[0], {}, one[1]) for key, one in written.items()}
            stored = {key: one for key, one in stored.items() if key not in gone}
            collection.upsert([stored[key] for key in written])
            collection.delete(gone)
            if data.draw(st.booleans()):
                collection.reindex()
            (query, weights), k = data.draw(padded_sets(dim)), data.draw(st.integers(1, 5))
            for search in searches:
                hits = search(name, query, k, weights=weights)
                assert recall_of(hits, query, stored.values(), k, weights) == 1
        assert collection.check() == []
    finally:
        db.drop_collection(name)


@pytest.mark.parametrize("scale", [1e-200, 1e-40, 1e90])
def test_only_a_points_direction_counts(db, sql, searches, name, scale):
    db.create_collection(name, 3, preset="tokens").upsert(
        [Record("a", [[3 * scale, 4 * scale, 0]])]
    )
    sql.execute("SELECT slosh.put(%s, 'b', %s::float8[])", [name, [[0.0, scale, 0.0], [0.0] * 3]])
    for search in searches:
        hits = search(name, [[0, 0, 0], [scale, 0, 0], [0, 2, 0]])
        assert dict(hits) == pytest.approx({"a": 0.6 + 0.8, "b": 1}, abs=1e-6)


def test_copies_tie_by_key_and_a_hit_keeps_its_score_with_its_points(db, name):
    one, query = token_sets(2, DIM)
    collection = db.create_collection(name, DIM, preset="tokens")
    collection.upsert([Record(key, one, {"score": 1}) for key in "cadb"])
    hits = collection.maxsim(query, 2, offset=1, with_points=True)
    assert keys(hits) == ["b", "c"]
    assert np.array_equal(hits[0].points, one)
    columns = slosh_db.to_columns(hits)
    assert columns["score"] == [collection.maxsim(query)[0].score] * 2
    assert columns["metadata.score"] == [1, 1]
    assert collection.containing(query)[0].score is None


def test_the_cache_of_sets_keeps_to_its_room(url, pages):
    with slosh_db.connect(url, cache_mb=0.1) as small:
        small.collection(pages[0]).maxsim(pages[1][0].points, recall=1)
        assert 0.05 * 2**20 < small._caches.sets.bytes <= 0.1 * 2**20


def test_sql_alone_creates_learns_and_indexes(db, sql, searches, name):
    records = [Record(str(i), one) for i, one in enumerate(token_sets(330, DIM, size=4))]
    sql.execute("SELECT slosh.create_collection(%s, %s, preset => 'tokens')", [name, DIM])
    collection = db.create_collection(name, DIM, preset="tokens", exist_ok=True)
    for i, one in enumerate(records):
        sql.execute("SELECT slosh.put(%s, %s, %s)", [name, one.key, one.points.tolist()])
        if i == 319:
            sql.execute("SELECT slosh.reindex(%s)", [name])
    assert collection.check() == []
    for search in searches:
        assert recall_of(search(name, records[-1].points), records[-1].points, records) >= 0.9
    by_number = "SELECT key FROM slosh.maxsim(%s, %s, keys => ARRAY[7])"
    assert sql.execute(by_number, [name, records[0].points.tolist()]).fetchall() == [("7",)]


def test_bad_input_is_refused(db, sql, name):
    collection = db.create_collection(name, 2, preset="tokens")
    with pytest.raises(InvalidInput, match='set "a" has only rows of zeros'):
        collection.upsert([Record("a", [[0, 0], [1, 1]], weights=[1, 0])])
    with pytest.raises(InvalidInput, match="the query has only rows of zeros"):
        collection.maxsim([[0, 0]])
    with pytest.raises(psycopg.Error, match="the query has only rows of zeros"):
        in_sql(sql, name, [[0, 0]])
    with pytest.raises(InvalidInput, match='does not suit normalize="unit"'):
        db.create_collection("other", 2, preset="tokens", normalize="unit")
    with pytest.raises(psycopg.Error, match='does not suit normalize="unit"'):
        sql.execute("SELECT slosh.create_collection('other', 2, 'unit', 'tokens')")


def test_padding_changes_nothing_with_tokens_and_gets_a_warning_with_parts(slosh, sql, name):
    padded = np.array([[[0.4, 0.84**0.5, 0], [0, 0, 1]], [[0, 1, 0], [0, 0, 0]]])
    np.savez("pages.npz", embeddings=padded, keys=["relevant", "unrelated"])
    np.save("query.npy", [[1.0, 0, 0]])
    assert "rows of zeros" not in slosh("ingest", name, "pages.npz", "--preset", "tokens").stderr
    hits = json.loads(slosh("maxsim", name, "query.npy", "--format", "json").stdout)
    assert {hit["key"]: hit["score"] for hit in hits} == pytest.approx(
        {"relevant": 0.4, "unrelated": 0}, abs=1e-6
    )

    said = slosh("ingest", f"{name}2", "pages.npz", "--preset", "parts").stderr
    assert "rows of zeros" in said
    assert '"tokens"' in said
    hints = []
    sql.add_notice_handler(lambda notice: hints.append(notice.message_hint))
    sql.execute("SELECT slosh.put(%s, 'again', %s)", [f"{name}2", padded[1].tolist()])
    assert hints == ['If they are padding, use the preset "tokens".']
