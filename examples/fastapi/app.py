"""A service that stores sketches, and finds those that look alike."""

from collections.abc import Iterator
from typing import Annotated

import numpy as np
from fastapi import Depends, FastAPI, HTTPException, Query
from models import Sketch, engine
from pydantic import BaseModel
from sqlalchemy import Select
from sqlalchemy.orm import Session, defer

from slosh_db.orm import PointsType, nearest, neighbors

app = FastAPI(title="Sketches")


def open_session() -> Iterator[Session]:
    with Session(engine) as session:
        yield session


Database = Annotated[Session, Depends(open_session)]
Points = Annotated[np.ndarray, PointsType(dim=2)]
Count = Annotated[int, Query(ge=1, le=100)]


class NewSketch(BaseModel):
    author: str
    points: Points


class Search(BaseModel):
    points: Points
    author: str | None = None


class Match(BaseModel):
    id: int
    author: str
    distance: float


@app.post("/sketches", status_code=201)
def add(given: list[NewSketch], session: Database) -> list[int]:
    sketches = [Sketch(author=one.author, points=one.points) for one in given]
    session.add_all(sketches)
    session.flush()
    ids = [sketch.id for sketch in sketches]
    session.commit()
    return ids


@app.post("/search")
def search(given: Search, session: Database, k: Count = 10) -> list[Match]:
    where = None if given.author is None else Sketch.author == given.author
    return matches(session, nearest(Sketch.points, given.points, k, where=where))


@app.get("/sketches/{sketch_id}/similar")
def similar(sketch_id: int, session: Database, k: Count = 10) -> list[Match]:
    if session.get(Sketch, sketch_id) is None:
        raise HTTPException(404, "There is no such sketch.")
    return matches(session, neighbors(Sketch.points, sketch_id, k))


def matches(session: Session, statement: Select) -> list[Match]:
    found = session.execute(statement.options(defer(Sketch.points)))
    return [Match(id=one.id, author=one.author, distance=distance) for one, distance in found]
