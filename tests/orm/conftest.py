from contextlib import contextmanager

import numpy as np
import psycopg
import pytest
from sqlalchemy import Double, Integer, Text, create_engine, text
from sqlalchemy.dialects.postgresql import ARRAY
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

from slosh_db.orm import set_column


@pytest.fixture(autouse=True)
def no_background_index(monkeypatch):
    monkeypatch.setenv("SLOSH_AUTO_INDEX", "0")


@pytest.fixture
def engine_for():
    """Makes engines for a connection string, and disposes of them afterwards."""
    made = []

    def make(target, driver="psycopg", **options):
        module = psycopg if driver == "psycopg" else pytest.importorskip(driver)
        made.append(
            create_engine(
                f"postgresql+{driver}://", creator=lambda: module.connect(target), **options
            )
        )
        return made[-1]

    yield make
    for engine in made:
        engine.dispose()


@pytest.fixture
def empty(new_database, engine_for):
    """An engine for a database without our schema."""
    return engine_for(new_database())


@pytest.fixture
def model(name, sql):
    """Makes a model on a Base of its own. Its table and its collection are named `name`."""

    def make(key_type=Integer, dim=2, column="points", collection=name, **options):
        class Base(DeclarativeBase):
            pass

        class Scan(Base):
            __tablename__ = name
            id = mapped_column(key_type, primary_key=True, autoincrement=key_type is Integer)
            site = mapped_column(Text)
            mass = mapped_column(ARRAY(Double))
            points: Mapped[np.ndarray | None] = set_column(collection, dim, name=column, **options)

        return Scan

    yield make
    sql.execute(f"DROP TABLE IF EXISTS {name}")


@pytest.fixture
def sql_embeddings():
    """Counts the sets that the server embeds within the block, in one transaction."""

    @contextmanager
    def counting(session):
        calls = text("SELECT pg_stat_get_xact_function_calls('slosh._embedding'::regproc)")
        if session.scalar(text("SHOW track_functions")) == "none":
            session.execute(text("SET LOCAL track_functions = 'pl'"))
        before, counted = session.scalar(calls) or 0, []
        yield counted
        counted.append((session.scalar(calls) or 0) - before)

    return counting


@pytest.fixture
def restrict(sql, name):
    """Gives the table a policy, and makes a writer's role called `name` that it binds."""
    sql.execute(f"CREATE ROLE {name}")

    def add_policy(condition):
        sql.execute(
            f"""GRANT USAGE ON SCHEMA slosh TO {name};
            GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA slosh TO {name};
            GRANT USAGE ON ALL SEQUENCES IN SCHEMA slosh, public TO {name};
            GRANT ALL ON {name} TO {name};
            ALTER TABLE {name} ENABLE ROW LEVEL SECURITY;
            CREATE POLICY own ON {name} USING ({condition})"""
        )

    yield add_policy
    sql.execute(f"DROP OWNED BY {name}; DROP ROLE {name}")
