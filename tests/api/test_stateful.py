"""Random writes, rebuilds and searches against an in-memory model."""

import json
import uuid

from helpers import FAMILIES, BruteForce, blobs, point_sets
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule, run_state_machine_as_test

from slosh_db import Hit, Record

KEYS = st.integers(0, 30).map("b{}".format)
SETS = point_sets(bound=3)
RECORDS = st.builds(
    lambda key, one, n: Record(key, one[0], {"number": n}, one[1]), KEYS, SETS, st.integers(0, 50)
)


def test_a_collection_behaves_as_its_model(db, sql, name):
    class Machine(RuleBasedStateMachine):
        @initialize(size=st.sampled_from([1, 25, 500]), indexed=st.booleans())
        def create(self, size, indexed):
            self.collection = db.create_collection(name + uuid.uuid4().hex, 2)
            self.model = {}
            self.upsert(blobs(size))
            if indexed:
                self.reindex("KMeans")
                self.collection.search_many([[[0, 0]]] * 20)  # from here on, through the cache

        @rule(records=st.lists(RECORDS, max_size=6))
        def upsert(self, records):
            added = {record.key for record in records} - set(self.model)
            assert self.collection.upsert(records).added == len(added)
            self.model |= {record.key: record for record in records}

        @rule(record=RECORDS)
        def put(self, record):
            weights = None if record.weights is None else record.weights.tolist()
            given = record.key, record.points.tolist(), json.dumps(record.metadata), weights
            sql.execute(
                "SELECT slosh.put(%s, %s, %s::float8[], %s, %s::float8[])",
                [self.collection.name, *given],
            )
            self.model[record.key] = record

        @rule(keys=st.sets(KEYS))
        def delete(self, keys):
            assert self.collection.delete(keys) == len(
                [self.model.pop(key) for key in keys & set(self.model)]
            )

        @rule(family=st.sampled_from(FAMILIES))
        def reindex(self, family):
            self.collection.reindex(family)

        @rule(query=SETS, k=st.integers(1, 40), below=st.none() | st.integers(0, 60))
        def search(self, query, k, below):
            points, where = query[0], None if below is None else {"number": {"$lt": below}}
            truth = BruteForce(self.collection.embedding, self.model.values())
            exact = self.collection.search(points, k, where=where, recall=1)
            given = self.collection.name, points.tolist(), k, where and json.dumps(where)
            in_sql = sql.execute("SELECT * FROM slosh.search(%s, %s::float8[], %s, %s, 1)", given)
            for hits in (exact, [Hit(*row) for row in in_sql]):
                truth.assert_exact(
                    hits, points, k, lambda r: below is None or r.metadata["number"] < below
                )
            assert len(self.collection.search(points, k, where=where, recall=0.5)) == len(exact)

        def teardown(self):
            if hasattr(self, "model"):
                assert {record.key: record for record in self.collection.records()} == self.model
                assert self.collection.check() == []

    run_state_machine_as_test(Machine, settings=settings(max_examples=20, stateful_step_count=20))
