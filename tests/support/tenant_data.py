"""The rows that the tests of tenants share."""

from helpers import blobs

from slosh_db import Record

# Tenant 0 has two thirds of the rows, tenant 1 nearly all the rest, and tenant 2 has twelve.
ROWS = [
    Record(i, record.points, {"tenant": 2 if i % 100 == 0 else int(i % 3 == 0)})
    for i, record in enumerate(blobs(1200))
]
QUERIES = [record.points for record in blobs(30, seed=5)]


def column(sql, query, *params):
    return [row[0] for row in sql.execute(query, params or None)]
