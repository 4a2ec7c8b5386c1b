"""Attach a collection to a user's table, and load the rows that are already there."""

from collections.abc import Sequence

from slosh_db.base.progress import Progress
from slosh_db.catalog.state import CollectionState
from slosh_db.maintain.write import batches, transactions
from slosh_db.maintain.write.writer import Writer
from slosh_db.records import Written
from slosh_db.storage import rows
from slosh_db.storage.session import Session

_PAGE_BYTES = 32_000_000


def add_triggers(
    state: CollectionState,
    table: str,
    key: str,
    points: str,
    weights: str | None,
    metadata: Sequence[str],
) -> None:
    def work(session: Session) -> None:
        columns = {"key": key, "points": points, "weights": weights, "metadata": list(metadata)}
        with session.logging_warnings(), session.transaction():
            session.run("attach", name=state.name, table=table, **columns)
            session.run("check_unrestricted", name=state.name, work="attach")

    state.pool.retrying(work)


def backfill(state: CollectionState, progress: Progress) -> Written:
    """One transaction for each page of keys. The triggers already cover every later change."""
    after: str | None = None
    size, estimate, written = 256, 0, Written()

    def store_page(writer: Writer) -> tuple[Written, str, int] | None:
        """Returns what it wrote, the page's last key, and a good size for the next page."""
        nonlocal estimate
        page = writer.session.run("table_page", name=state.name, after=after, size=size)
        if not page:
            return None
        found, last = [row for row in page if row[1] is not None], page[-1][0]
        _, writer.attachment, estimate = writer.session.run("attachment", name=state.name)[0]
        encoder = writer.definition.encoder
        stored = writer.store(batches.checked(rows.record(row), encoder) for row in found)
        row_bytes = max((len(row[1]) for row in found), default=1)
        return stored, last, min(max(_PAGE_BYTES // row_bytes, 1), 4096)

    # Never alone: a writer that holds a row of the table may be waiting for the collection.
    while (done := transactions.shared(state, store_page, ever_alone=False)) is not None:
        stored, after, size = done
        written += stored
        progress("loading", written.total, max(written.total, estimate))
    # Rows may have gone unseen while an earlier attachment of this table was out of order.
    if orphans := state.pool.retrying(lambda session: session.column("orphans", name=state.name)):
        state.pool.change("repair_from_table", name=state.name, keys=orphans)
    return written
