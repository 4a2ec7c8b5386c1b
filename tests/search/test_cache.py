"""What the client holds changes no result, is never stale, and is bounded."""

from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest
from helpers import BruteForce, digit_queries, digit_records, keys, one_node, someone_waits

import slosh_db
from slosh_db import Record
from slosh_db.search.cache.backend import CachedSearch

QUERIES = digit_queries()
PUT = "SELECT slosh.put(%s, %s, %s::float8[])"
pytestmark = one_node


@pytest.fixture
def warm(url, shapes):
    shapes.upsert(digit_records()[:1500])
    with slosh_db.connect(url) as client:
        collection = client.collection(shapes.name)
        collection.search_many(QUERIES)
        assert client._caches.bytes
        yield collection
        assert client._caches.bytes


@pytest.mark.parametrize(
    "how",
    [
        {},
        {"recall": 0.8},
        {"recall": 1},
        {"k": 60},
        {"where": {"half": 0}},
        {"where": {"label": 2}},
        {"where": {"label": 2}, "recall": 0.5},
        {"where": {"number": {"$lt": 5}}},
    ],
)
def test_the_cache_changes_no_result(db, digits, uncached, how):
    plain = uncached.collection(digits.name)
    expected = plain.search_many(QUERIES, **how), plain.within(QUERIES[0], 0.03, recall=0.9)
    assert (
        digits.search_many(QUERIES, **how),
        digits.within(QUERIES[0], 0.03, recall=0.9),
    ) == expected
    assert db._caches.bytes > uncached._caches.bytes == 0


@pytest.mark.parametrize("fields", [[], ["number"]])
def test_a_filter_that_keeps_needing_scans_is_answered_from_the_cache(
    warm, shapes, monkeypatch, fields
):
    shapes.reindex(fields=fields)
    warm.search_many(QUERIES)
    where = {"number": {"$lt": 40}}

    def assert_exact():
        truth = BruteForce(shapes.embedding, shapes.records(where=where))
        for query in QUERIES[:8]:
            truth.assert_exact(warm.search(query, where=where, recall=1), query)
        with monkeypatch.context() as patched:
            patched.delattr(CachedSearch, "scan_on_server")
            assert truth.recall(warm.search_many(QUERIES, where=where), QUERIES) >= 0.99
            truth.assert_exact(warm.search(QUERIES[0], where=where, recall=1), QUERIES[0])

    assert_exact()
    shapes.upsert([Record("new", QUERIES[0], {"number": -1})])
    assert_exact()
    shapes.update_metadata(shapes.search(QUERIES[1], 1)[0].key, {"number": 0})
    assert_exact()
    shapes.delete(keys(warm.search(QUERIES[0], 5, where=where)))
    assert_exact()


def test_one_query_gets_what_a_batch_gives_it(digits):
    for how in ({}, {"where": {"half": 1}}, {"recall": 1}, {"k": 1}):
        assert [digits.search(query, **how) for query in QUERIES] == digits.search_many(
            QUERIES, **how
        )


def test_each_change_shows_in_the_very_next_search(warm, shapes, sql):
    for i, query in enumerate(QUERIES[:10]):
        key = f"new{i}"
        if i % 2:
            shapes.upsert([Record(key, query)])
        else:
            sql.execute(PUT, [warm.name, key, query.tolist()])
        assert keys(warm.search(query, 1)) == [key]
        shapes.upsert([Record(key, QUERIES[-i - 1], {"moved": True})])
        assert key not in keys(warm.search(query, 1))
        assert warm.search(QUERIES[-i - 1], 1)[0].metadata == {"moved": True}
        sql.execute("SELECT slosh.remove(%s, %s)", [warm.name, key])
        assert key not in keys(warm.search(QUERIES[-i - 1]))


def test_a_transaction_that_commits_late_is_seen(warm, shapes, url):
    with psycopg.connect(url) as slow:
        slow.execute(PUT, [warm.name, "late", QUERIES[0].tolist()])
        shapes.upsert([Record("early", QUERIES[1])])
        assert keys(warm.search(QUERIES[1], 1)) == ["early"]
        assert "late" not in keys(warm.search(QUERIES[0]))
    assert keys(warm.search(QUERIES[0], 1)) == ["late"]


@pytest.mark.parametrize("upkeep", ["VACUUM slosh.vectors", "VACUUM FULL slosh.vectors", None])
def test_rows_may_move_or_be_reindexed(warm, shapes, sql, uncached, upkeep):
    shapes.delete(record.key for record in digit_records()[:700])
    if upkeep:
        sql.execute(upkeep)
    else:
        shapes.reindex()
    shapes.upsert(digit_records()[2000:2700])
    assert warm.search_many(QUERIES) == uncached.collection(warm.name).search_many(QUERIES)
    warm.search_many(QUERIES)


def test_the_budget_is_kept(url, digits):
    with slosh_db.connect(url, cache_mb=0.1) as client:
        assert client.collection(digits.name).search_many(QUERIES) == digits.search_many(QUERIES)
        assert client._caches.bytes == 0


def test_a_cache_that_outgrows_the_budget_is_given_up(url, warm, shapes):
    needed = warm._searcher._caches.bytes
    with slosh_db.connect(url, cache_mb=1.1 * needed / 2**20) as client:
        tight = client.collection(shapes.name)
        tight.search_many(QUERIES)
        assert client._caches.bytes == needed
        shapes.upsert(digit_records()[1500:2000], index=False)
        assert tight.search_many(QUERIES) == warm.search_many(QUERIES)
        assert client._caches.bytes == 0


def test_a_cache_is_not_loaded_from_a_replaced_index(url, shapes):
    shapes.upsert(digit_records()[:1500])
    with slosh_db.connect(url) as client:
        behind = client.collection(shapes.name)
        shapes.reindex()
        assert behind.search_many(QUERIES) == shapes.search_many(QUERIES)
    with slosh_db.connect(url) as client:
        behind = client.collection(shapes.name)
        client._caches._queries[behind._state.id] = 1000  # the next query loads the cache
        shapes.reindex()
        assert behind.within(QUERIES[0], 0.03) == shapes.within(QUERIES[0], 0.03) != []


def test_a_search_that_waits_for_a_table_rewrite_is_right(warm, url, sql):
    expected = warm.within(QUERIES[0], 0.04)
    with ThreadPoolExecutor(1) as thread, psycopg.connect(url) as rewriter:
        rewriter.execute("CLUSTER slosh.vectors USING vectors_pkey")
        searching = thread.submit(warm.within, QUERIES[0], 0.04)
        someone_waits(sql)
    assert searching.result() == expected
    warm.search_many(QUERIES)
