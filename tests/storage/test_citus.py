"""What is particular to a Citus cluster. The whole suite runs on it too."""

import os
import socket

import psycopg
import pytest
from helpers import assert_same, digit_queries, digit_records

import slosh_db
from slosh_db import InvalidInput, ServerError

on_citus = pytest.mark.skipif(
    not os.environ.get("SLOSH_TEST_CITUS"), reason="SLOSH_TEST_CITUS holds no Citus cluster's URL"
)
QUERIES = digit_queries()


def test_distribute_needs_citus(new_database):
    with slosh_db.connect(new_database()) as db, pytest.raises(InvalidInput, match="no Citus"):
        db.distribute()


@on_citus
def test_the_tables_are_spread_and_colocated(db, sql):
    query = "SELECT table_name::text, citus_table_type, colocation_id FROM citus_tables"
    tables = {name.removeprefix("slosh."): rest for name, *rest in sql.execute(query)}
    assert tables["sets"] == tables["vectors"] == tables["buckets"]
    assert (tables["sets"][0], tables["indexes"][0]) == ("distributed", "reference")
    assert not db.distribute()


@on_citus
def test_exact_hits_are_those_of_one_node(digits, tmp_path):
    with slosh_db.connect(tmp_path) as single:
        alone = single.create_collection("digits", 2)
        alone.upsert(digit_records())
        for query in QUERIES:
            assert_same(digits.search(query, recall=1), alone.search(query, recall=1))


@on_citus
def test_workers_thin_the_candidates(digits, sql):
    sent = []
    sql.add_notice_handler(lambda notice: sent.append(notice.message_primary))
    sql.execute("SET citus.log_remote_commands = on")
    sql.execute("SELECT * FROM slosh.search(%s, %s::float8[])", [digits.name, QUERIES[0].tolist()])
    for table in ("buckets_", "vectors_"):
        on_shards = [command for command in sent if f"FROM slosh.{table}" in command]
        assert on_shards
        assert all("ORDER BY" in command and "LIMIT" in command for command in on_shards)


@on_citus
def test_an_unreachable_worker_gives_an_error_and_no_partial_answer(digits, sql):
    node, host, port = sql.execute(
        "SELECT nodeid, nodename, nodeport FROM pg_dist_node WHERE groupid <> 0"
    ).fetchone()
    move = "SELECT citus_update_node(%s, %s, %s)"
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        sql.execute(move, [node, *closed.getsockname()])
        try:
            with pytest.raises(ServerError, match="connection to the remote node"):
                digits.search(QUERIES[0])
            with pytest.raises(psycopg.OperationalError):
                sql.execute("SELECT * FROM slosh.search(%s, '{{0,0}}'::float8[])", [digits.name])
        finally:
            sql.execute(move, [node, host, port])
    assert len(digits.search(QUERIES[0])) == 10
