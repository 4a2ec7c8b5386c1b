"""A model with `set_column` beside one with an array column and a pgvector HNSW column."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import click
import numpy as np
import psycopg
from pgvector.sqlalchemy import VECTOR
from sqlalchemy import Double, Engine, Index, Integer, create_engine, select, text
from sqlalchemy.dialects.postgresql import ARRAY
from sqlalchemy.orm import DeclarativeBase, Session, defer, mapped_column

from benchmarks import datasets
from benchmarks.measure import (
    Contender,
    K,
    best_of,
    brute_force,
    print_table,
    race,
    scratch_database,
    timed,
)
from slosh_db import Database
from slosh_db.base.points import Floats
from slosh_db.catalog.encoder import Encoder
from slosh_db.orm import PointsType, nearest, set_column

_COMMIT = 20
_QUERIES = 100
_EF_SEARCH = (10, 20, 40, 100)
_OURS, _STOCK, _BINARY = "set_column", "pgvector", "pgvector, binary arrays"


@click.command()
@datasets.folder_argument
@click.option("--only", type=click.Choice(["shapes", "digits", "faces"]), multiple=True)
@click.option("--digits", default=10_000, help="How many digits to insert.")
def orm(folder: Path, only: Sequence[str], digits: int) -> None:
    """SQLAlchemy inserts and queries, beside a pgvector model with the same embedding."""
    loaders = {
        "shapes": lambda: datasets.shapes(folder),
        "digits": lambda: datasets.digits(folder, count=digits + _QUERIES),
        "faces": lambda: datasets.faces(folder),
    }
    header = ["data", "work", _OURS, _STOCK, "ratio", _BINARY, "ratio"]
    with scratch_database() as (db, _):
        for name, load in loaders.items():
            if not only or name in only:
                sets = load().sets
                shuffled = [sets[i] for i in np.random.default_rng(0).permutation(len(sets))]
                print_table(header, _compare(db, name, shuffled[_QUERIES:], shuffled[:_QUERIES]))


def _compare(db: Database, name: str, sets: list[Floats], queries: list[Floats]) -> list[list[str]]:
    dim = sets[0].shape[1]
    embedding = Encoder.define(dim, None, None).embedding

    class Base(DeclarativeBase):
        pass

    def model(table: str, **columns: object) -> type:
        key = mapped_column(Integer, primary_key=True, autoincrement=False)
        return type(table, (Base,), {"__tablename__": f"{name}_{table}", "id": key, **columns})

    def peer(table: str, array_type: object) -> type:
        made = model(
            table, points=mapped_column(array_type), vector=mapped_column(VECTOR(embedding.length))
        )
        options = {"postgresql_using": "hnsw", "postgresql_ops": {"vector": "vector_l2_ops"}}
        Index(f"{name}_{table}_hnsw", made.vector, **options)
        return made

    # The second peer borrows our column type, which no pgvector user has. It shows what is left of
    # the difference when both send their arrays the same way.
    models = {
        _OURS: model("ours", points=set_column(name, dim)),
        _STOCK: peer("stock", ARRAY(Double, dimensions=2)),
        _BINARY: peer("binary", PointsType(dim)),
    }
    engine = _engine(db.url)
    Base.metadata.create_all(engine)
    with engine.begin() as connection:
        for table in ("stock", "binary"):
            connection.execute(text(f"ALTER TABLE {name}_{table} ALTER vector SET STORAGE PLAIN"))

    def insert(side: str, start: int) -> None:
        some = sets[start : start + _COMMIT]
        values = [{"points": one.tolist() if side == _STOCK else one} for one in some]
        if side != _OURS:
            for row, vector in zip(values, embedding.embed_many(some), strict=True):
                row["vector"] = vector
        with Session(engine) as session:
            session.add_all(models[side](id=start + i, **row) for i, row in enumerate(values))
            session.commit()

    spent = dict.fromkeys(models, 0.0)
    for start in range(0, len(sets), _COMMIT):
        for side in models:
            spent[side] += timed(insert, side, start)[0]
    inserts = [1000 * seconds / len(sets) for seconds in spent.values()]
    rows = [_row(name, f"insert {len(sets):,}, ms each", inserts, [f"{ms:.2f}" for ms in inserts])]

    _settle(db, name, len(sets))
    keys = [str(i) for i in range(len(sets))]
    truths = brute_force(keys, embedding.embed_many(sets), embedding.embed_many(queries))
    engines = {ef: _engine(db.url, f"-c hnsw.ef_search={ef}") for ef in _EF_SEARCH}

    def search(side: str, source: Engine, with_points: bool, points: Floats) -> list[str]:
        entity = models[side]
        if side == _OURS:
            statement = nearest(entity.points, points, K)
        else:
            distance = entity.vector.l2_distance(embedding.embed(points)).label("distance")
            statement = select(entity, distance).order_by(distance).limit(K)
            statement = statement.options(defer(entity.vector))
        if not with_points:
            statement = statement.options(defer(entity.points))
        with Session(source) as session:
            return [str(row.id) for row, _ in session.execute(statement)]

    settings = [(_OURS, "default", engine)] + [
        (side, f"ef_search {ef}", source)
        for side in (_STOCK, _BINARY)
        for ef, source in engines.items()
    ]
    for with_points, work in ((False, "query, points deferred"), (True, "query, whole rows")):
        contenders = [
            Contender(side, setting, partial(search, side, source, with_points), len(queries))
            for side, setting, source in settings
        ]
        race(contenders, queries, truths)
        best = [best_of([one for one in contenders if one.name == side]) for side in models]
        rows.append(_row(name, work, [one.ms for one in best], list(map(str, best))))
        settings = [settings[contenders.index(one)] for one in best]
    Base.metadata.drop_all(engine)
    for one in (engine, *engines.values()):
        one.dispose()
    return rows


def _engine(url: str, options: str = "") -> Engine:
    connect: Callable[[], object] = partial(psycopg.connect, url, options=options)
    return create_engine("postgresql+psycopg://", creator=connect)


def _settle(db: Database, name: str, count: int) -> None:
    """Wait for the index that comes by itself, and give the planner its statistics."""
    deadline = time.monotonic() + 60
    while count >= 1000 and 2 * getattr(db.collection(name).info().index, "built_on", 0) <= count:
        if time.monotonic() > deadline:
            raise click.ClickException("the automatic index did not come")
        time.sleep(0.2)
    with psycopg.connect(db.url, autocommit=True) as connection:
        connection.execute("VACUUM ANALYZE")


def _row(name: str, work: str, times: list[float], shown: list[str]) -> list[str]:
    ours, stock, binary = times
    return [
        name,
        work,
        shown[0],
        shown[1],
        f"{ours / stock:.2f}x",
        shown[2],
        f"{ours / binary:.2f}x",
    ]
