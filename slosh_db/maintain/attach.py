"""Attach a collection to a user's table, and load the rows that are already there."""

from collections.abc import Sequence

from slosh_db.catalog.definition import CollectionState
from slosh_db.errors import InvalidInput, quoted
from slosh_db.maintain import batches, write
from slosh_db.maintain.build import Progress
from slosh_db.maintain.write import Writer, Written
from slosh_db.storage import rows
from slosh_db.storage.session import Row, Session

_PAGE_BYTES = 32_000_000


def link(
    state: CollectionState,
    table: str,
    key: str,
    points: str,
    weights: str | None,
    metadata: Sequence[str],
) -> None:
    with state.pool.session() as session:
        session.run(
            "attach",
            name=state.name,
            table=table,
            key=key,
            points=points,
            weights=weights,
            metadata=list(metadata),
        )


def backfill(state: CollectionState, progress: Progress | None) -> Written:
    """One transaction for each page of keys. The triggers already cover every later change."""
    with state.pool.session() as session:
        found = session.run("link", name=state.name)
        if not found:
            raise InvalidInput(f"collection {quoted(state.name)} is not attached to a table")
        estimate = session.value("link_size", table=found[0][0])
    pages = _Pages(found[0])
    written = Written()
    # Never alone: a writer that holds a row of the table may be waiting for the collection.
    while (page := write.shared(state, pages.store_next, ever_alone=False)) is not None:
        stored, pages.after, pages.size = page
        written += stored
        if progress:
            progress("loading", written.total, max(written.total, estimate))
    return written


class _Pages:
    def __init__(self, link: Row) -> None:
        self.table, self.key, self.columns = (part.replace("%", "%%") for part in link)
        self.after: str | None = None
        self.size = 256

    def store_next(self, writer: Writer) -> tuple[Written, str, int] | None:
        """Returns what it wrote, the page's last key, and a good size for the next page."""
        ends = self._run(writer.session, "link_page_end", None)
        if not ends:
            return None
        found = self._run(writer.session, "link_page", ends[0][0])
        encoder = writer.definition.encoder
        entries = (batches.checked(rows.record(row), encoder) for row in found)
        written = writer.store(entries)
        row_bytes = max((len(row[1]) for row in found), default=1)
        return written, ends[0][0], min(max(_PAGE_BYTES // row_bytes, 1), 4096)

    def _run(self, session: Session, query: str, last: str | None) -> list[Row]:
        after = f"t.{self.key} " + ("IS NOT NULL" if self.after is None else "> %(after)s")
        statement = session.statements[query].format(
            table=self.table, key=self.key, columns=self.columns, after=after
        )
        return session.execute(statement, {"after": self.after, "last": last, "size": self.size})
