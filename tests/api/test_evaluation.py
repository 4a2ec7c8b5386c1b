import json
import shlex

import numpy as np
import pytest
from helpers import blobs, digit_records
from scipy.spatial.distance import cdist

from slosh_db import InvalidInput, Record, evaluation
from slosh_db.embedding import SlicedWasserstein, presets


def test_compare_scores_as_brute_force_does(digits):
    ranked = {one.name: one for one in evaluation.compare(digits, "label", k=4, sample=300)}
    assert set(ranked) == {"none", *presets.NAMES, "mean", "mean-cosine"} - {"tokens"}
    assert next(iter(ranked)) == "shapes"
    assert [name for name in ranked if ranked[name].in_use] == ["none"]

    records = [digits.get(key) for key in digits.sample_keys(300)]
    labels = np.array([one.metadata["label"] for one in records])
    for name, vectors in {
        "none": SlicedWasserstein(2).embed_many(one.points for one in records),
        "mean": [one.points.mean(axis=0) for one in records],
    }.items():
        hits = labels[cdist(vectors, vectors).argsort(axis=1)[:, 1:5]]
        assert ranked[name].precision == pytest.approx((hits == labels[:, None]).mean(), abs=0.002)


def test_compare_skips_presets_that_do_not_suit_and_scores_the_embedding_in_use(db, name):
    collection = db.create_collection(name, dim=5, embedding="GeM")
    kinds = [{"kind": [i % 2]} if i else {} for i in range(20)]
    collection.upsert(
        Record(one.key, one.points + 50 * (i % 2), kinds[i]) for i, one in enumerate(blobs(20, 5))
    )
    ranked = evaluation.compare(collection, "kind", k=3)
    assert ranked[0] == evaluation.Comparison("current", 1, 1, in_use=True)
    assert "shapes" not in [one.name for one in ranked]


@pytest.mark.parametrize(
    ("field", "message"),
    [("kind", "no sampled set has"), ("same", "all of the sampled"), ("own", "no two of the")],
)
def test_compare_refuses_a_label_that_tells_nothing(shapes, field, message):
    shapes.upsert(Record(one.key, one.points, {"same": 1, "own": one.key}) for one in blobs(5))
    with pytest.raises(InvalidInput, match=message):
        evaluation.compare(shapes, field)


def test_the_printed_command_switches_to_the_best(slosh, db, name):
    awkward = f"{name} it's"
    db.create_collection(awkward, dim=2).upsert(digit_records()[:200])
    compare = ("eval", awkward, "--label", "label", "--compare")
    command = shlex.split(slosh(*compare).stdout.splitlines()[-1].partition(": ")[2])
    assert command == ["slosh", "--db", "URL", "refit", awkward, "--preset", "shapes"]

    slosh(*command[3:])
    result = slosh(*compare, "--format", "json")
    assert json.loads(result.stdout)[0]["note"] == "in use"
    assert "No preset does better" in result.stderr


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--compare"], "needs --label"),
        (["--compare", "--label", "a", "--rerank", "chamfer"], "--rerank does not apply"),
        (["--sample", 9], "--sample only applies"),
    ],
)
def test_flags_that_would_do_nothing_are_refused(slosh, flags, message):
    assert message in slosh("eval", "any", *flags, status=2).stderr


def test_eval_says_when_there_is_no_index(slosh, shapes, digits):
    shapes.upsert(blobs(5))
    assert "no index to measure" in slosh("eval", shapes.name).stderr
    assert "no index" not in slosh("eval", digits.name, "--queries", 2).stderr
