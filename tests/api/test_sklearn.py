import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import blobs, digit_records
from sklearn.base import clone
from sklearn.compose import ColumnTransformer
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline

from slosh_db import InvalidInput, Record
from slosh_db.embedding import MinDist, SlicedWasserstein
from slosh_db.sklearn import SetVectorizer


def test_a_grid_search_finds_the_better_preset_and_survives_pickling():
    records = digit_records()[:600]
    sets, labels = [one.points for one in records], [one.metadata["label"] for one in records]
    pipeline = make_pipeline(SetVectorizer(), KNeighborsClassifier(3))
    search = GridSearchCV(pipeline, {"setvectorizer__preset": [None, "shapes"]}, cv=2)
    search.fit(sets[:400], labels[:400])
    assert search.best_params_ == {"setvectorizer__preset": "shapes"}
    restored = pickle.loads(pickle.dumps(search))
    assert restored.score(sets[400:], labels[400:]) == search.score(sets[400:], labels[400:]) > 0.8


def test_dim_comes_from_the_data_and_records_bring_their_weights():
    points = np.random.default_rng(0).normal(size=(4, 9, 5))
    vectorizer, weights = SetVectorizer(), np.arange(9)
    assert np.allclose(
        vectorizer.fit_transform(iter(points)), SlicedWasserstein(5).embed_many(points)
    )
    weighted = vectorizer.transform([Record("a", points[0], weights=weights)])
    assert np.allclose(weighted, SlicedWasserstein(5).embed(points[0], weights))
    assert vectorizer.dim_ == 5


def test_each_fit_learns_afresh_and_a_clone_is_unfitted():
    far, near = ([one.points for one in blobs(5, shift=shift)] for shift in (100, 0))
    vectorizer = SetVectorizer(embedding=MinDist(2).fit(far)).fit(far)
    assert np.allclose(vectorizer.fit_transform(near), MinDist(2).fit(near).embed_many(near))
    with pytest.raises(NotFittedError):
        clone(vectorizer).transform(near)


@pytest.mark.parametrize("columns", ["track", ["track"]])
def test_a_frames_column_of_sets_becomes_named_features(columns):
    tracks = [np.array([[0, 0], [0, 1]]), np.array([[0, 0], [0, 0.5], [0, 1]])]
    frame = pd.DataFrame({"track": tracks, "size": [1, 2]}, index=["a", "b"])
    step = ("path", SetVectorizer("tracks", normalize="lonlat"), columns)
    table = ColumnTransformer([step]).set_output(transform="pandas").fit_transform(frame)
    assert (table.shape, table.columns[0]) == ((2, 96), "path__setvectorizer0")
    assert np.linalg.norm(table.loc["a"] - table.loc["b"]) < 0.5  # km, of 111


@pytest.mark.parametrize(
    ("vectorizer", "sets", "message"),
    [
        (SetVectorizer(), [], "at least one set"),
        (SetVectorizer(), 3, "list of sets"),
        (SetVectorizer(), np.ones((4, 2)), "set 0 must be a 2-D array"),
        (SetVectorizer(), [[[1, 2]], [[1, 2, 3]]], "set 1 has points of dimension 3, not 2"),
        (SetVectorizer("shapes", embedding="GeM"), [[[1, 2]]], "only one of the two"),
    ],
)
def test_bad_input_is_refused(vectorizer, sets, message):
    with pytest.raises(InvalidInput, match=message):
        vectorizer.fit(sets)
