"""The Fréchet top 10 of ship tracks in a PostGIS table: with our candidates, and PostGIS alone."""

from functools import partial

import click
import numpy as np
import psycopg
import shapely

from benchmarks import datasets, measure
from benchmarks.measure import Contender, K, race, timed

_RECALL = 0.95
_SCANS = 10
_QUERY = "WITH query AS MATERIALIZED (SELECT %(line)s::geometry AS line)"
_FRECHET = "ST_FrechetDistance(geom, line)"
_SOURCES = {
    "slosh.search, then Fréchet": (
        "query, slosh.search('trips', slosh.points(line), {0}) JOIN trips ON id = key::integer"
    ),
    "`<->`, then Fréchet": (
        "query, LATERAL (SELECT * FROM trips ORDER BY geom <-> line LIMIT {0}) nearby"
    ),
}
_CANDIDATES = (30, 50, 70, 100, 150, 200, 300, 500, 700, 1000, 1500, 2000, 3000, 5000, 10_000)


@click.command()
@click.option("--sets", default=25_000, show_default=True, help="How many pieces of track.")
@click.option("--queries", default=60, show_default=True)
@click.option("--coast", is_flag=True, help="Take the tracks off the coast, not in the harbour.")
def postgis(sets: int, queries: int, coast: bool) -> None:
    """Needs SLOSH_PG_BIN to name a PostgreSQL with PostGIS."""
    water = datasets.COAST if coast else datasets.HARBOR
    pieces = datasets.track_pieces(sets + queries, name=water).sets
    order = np.random.default_rng(0).permutation(len(pieces))
    lines = [shapely.set_srid(shapely.LineString(pieces[i]), 4326) for i in order]
    lines = shapely.to_wkb(lines, hex=True, include_srid=True).tolist()
    asked, stored = lines[:queries], lines[queries:]
    with measure.scratch_database() as (db, sql):
        sql.execute("CREATE EXTENSION postgis")
        sql.execute("CREATE TABLE trips (id integer PRIMARY KEY, geom geometry(LineString, 4326))")
        with sql.cursor().copy("COPY trips FROM STDIN") as copy:
            for row in enumerate(stored):
                copy.write_row(row)
        sql.execute("CREATE INDEX ON trips USING gist (geom)")
        trips = db.create_collection("trips", 2, preset="tracks")
        seconds, _ = timed(trips.attach, "trips", points_column="geom")
        sql.execute("VACUUM ANALYZE")
        print(f"Attaching and indexing {len(stored):,} tracks took {seconds:.1f} s.\n")

        # Those that tie with the tenth are as good.
        best = (
            f"SELECT id::text FROM trips, query ORDER BY {_FRECHET} FETCH FIRST {K} ROWS WITH TIES"
        )
        truths = [set(_keys(sql, f"{_QUERY} {best}", line)) for line in asked]
        contenders = [Contender("a scan", "exact", _ordering(sql, "trips, query"), _SCANS)]
        for name, source in _SOURCES.items():
            for count in _CANDIDATES:
                search = _ordering(sql, source.format(count))
                race([tried := Contender(name, "", search)], asked, truths, warm_up=1)
                if tried.recall >= _RECALL:
                    break
            contenders.append(Contender(name, f"{count:,} candidates", search))
        race(contenders, asked, truths)
    rows = [(one.name, one, f"{one.ms / contenders[1].ms:.1f}") for one in contenders]
    measure.print_table(("search", "median", "over ours"), rows)


def _ordering(sql: psycopg.Connection, source: str) -> partial[list[str]]:
    return partial(
        _keys, sql, f"{_QUERY} SELECT id::text FROM {source} ORDER BY {_FRECHET} LIMIT {K}"
    )


def _keys(sql: psycopg.Connection, statement: str, line: str) -> list[str]:
    return [key for (key,) in sql.execute(statement, {"line": line})]
