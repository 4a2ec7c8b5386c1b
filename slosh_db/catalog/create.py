"""Create a collection, on our own connection or in an application's transaction."""

import json
from typing import Any

from slosh_db.catalog.definition import family
from slosh_db.catalog.encoder import Encoder
from slosh_db.errors import InvalidInput, quoted
from slosh_db.hashing import HashFamily
from slosh_db.storage import wire
from slosh_db.storage.schema import Run


def row(encoder: Encoder, hashing: HashFamily | str | None) -> dict[str, Any]:
    """The options as slosh.collections holds them, with every default filled in."""
    return {
        "dim": encoder.dim,
        "preset": encoder.preset,
        "normalize": encoder.normalize,
        "embedding": encoder.embedding.settings,
        "hashing": family((encoder.hashing or "KMeans") if hashing is None else hashing).settings,
    }


def create(
    run: Run,
    name: str,
    encoder: Encoder,
    hashing: HashFamily | str | None,
    fields: list[str] | None = None,
) -> Any:
    """Returns None, or if the name is taken, that collection as slosh._described gives it."""
    wanted = json.dumps(
        {"name": name, "fields": fields, "indexed_fields": fields or []} | row(encoder, hashing)
    )
    columns = 'name, dim, preset, "normalize", embedding, hashing, fields, indexed_fields'
    while not (existing := run("SELECT slosh._described(%s)", name)):
        for (added,) in run(
            f"INSERT INTO slosh.collections ({columns}) SELECT {columns} FROM json_populate_record("
            "CAST(NULL AS slosh.collections), CAST(CAST(%s AS text) AS json))"
            " ON CONFLICT DO NOTHING RETURNING id",
            wanted,
        ):
            for array, numbers in encoder.arrays.items():
                run(
                    "SELECT slosh._store_array(%s, %s, CAST(CAST(%s AS text) AS float8[]))",
                    *(added, array, wire.numbers_literal(numbers)),
                )
            return None
    return json.loads(existing[0][0])


def check_agrees(existing: dict[str, Any], wanted: dict[str, Any], **given: object) -> None:
    """An existing collection must agree with each option that is given."""
    for option, value in wanted.items():
        if given[option] is not None and existing[option] != value:
            raise InvalidInput(
                f"collection {quoted(existing['name'])} exists with "
                f"{option}={existing[option]!r}, not {value!r}"
            )
