"""Telling how far a long call has come."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from slosh_db.errors import InvalidInput

# Called with the name of a stage, how much of it is done, and how much there is.
Progress = Callable[[str, int, int], None]


@contextmanager
def reporting(progress: Progress | bool | None) -> Iterator[Progress]:
    """What a call's `progress=` stands for: a function of the caller's, bars, or nothing."""
    if progress is True:
        with progress_bars() as update:
            yield update
    elif progress and not callable(progress):
        raise InvalidInput(f"progress must be True, False or a function, not {progress!r}")
    else:
        yield progress or (lambda *_: None)


@contextmanager
def progress_bars() -> Iterator[Callable[..., None]]:
    """Gives update(stage, done, total, detail=""), which draws in a terminal or a notebook."""
    from rich import progress as bars
    from rich.console import Console

    console = Console(stderr=True)
    columns = (
        bars.TextColumn("{task.description}"),
        bars.BarColumn(),
        bars.TaskProgressColumn(),
        bars.TextColumn("{task.fields[detail]}"),
        bars.TimeRemainingColumn(),
    )
    with bars.Progress(
        *columns,
        console=console,
        transient=True,
        redirect_stdout=False,
        disable=not (console.is_terminal or console.is_jupyter),
    ) as bar:
        tasks: dict[str, bars.TaskID] = {}

        def update(stage: str, done: float, total: float | None, detail: str = "") -> None:
            if stage not in tasks:
                tasks[stage] = bar.add_task(stage, detail="")
            bar.update(tasks[stage], completed=done, total=total, detail=detail)

        yield update
