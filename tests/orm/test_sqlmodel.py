"""Set columns in SQLModel's models."""

import subprocess
import sys
from typing import Annotated

import numpy as np
import pytest
from pydantic import ValidationError
from sqlalchemy.orm import registry
from sqlmodel import Field, Session, SQLModel

from slosh_db.orm import PointsType, nearest, set_column

Points = Annotated[np.ndarray, PointsType(2)]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("annotation", [Points, Points | None, list[list[float]]], ids=str)
def test_a_model_validates_stores_searches_and_writes_json(engine, name, annotation):
    class Base(SQLModel, registry=registry()):
        pass

    class Scan(Base, table=True):
        __tablename__ = name
        id: int | None = Field(default=None, primary_key=True)
        site: str = "north"
        points: annotation = Field(sa_column=set_column(name, dim=2))

    bad = [[["x", 1]]] + ([] if "list" in str(annotation) else [[[1, 2, 3]], [], [[np.nan, 0]]])
    for points in bad:
        with pytest.raises(ValidationError):
            Scan.model_validate({"points": points})
    for mode in ("validation", "serialization"):
        assert "number" in str(Scan.model_json_schema(mode=mode)["properties"]["points"])

    Base.metadata.create_all(engine)
    with Session(engine) as session:
        session.add(Scan.model_validate({"points": [[1, 1]]}))
        session.add_all(Scan(site="south", points=[[i, i]]) for i in (2, 3))
        session.commit()
        ((scan, distance),) = session.exec(
            nearest(Scan.points, [[0, 0]], 1, where=Scan.site == "south")
        )
        assert distance > 0
        assert scan.model_dump() == {"id": 2, "site": "south", "points": [[2, 2]]}
        assert '"points":[[2.0,2.0]]' in scan.model_dump_json()
    Base.metadata.drop_all(engine)


def test_the_package_and_its_help_import_no_orm():
    code = (
        "import sys, slosh_db, slosh_db.cli\n"
        "slosh_db.cli.main(['--help'], standalone_mode=False)\n"
        "assert not {'django', 'sqlmodel', 'pydantic'} & set(sys.modules)\n"
        "import slosh_db.orm\n"
        "assert not {'django', 'sqlmodel', 'pydantic'} & set(sys.modules)\n"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).stderr == b""
