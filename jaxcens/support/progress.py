"""What is being compiled, and how far a run is, on standard error. Nothing stays on the screen afterwards."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_LONG_WAIT = 60.0
# A run's pace is judged after so many seconds of it.
_ENOUGH_FOR_A_PACE = 3.0


class _Display:
    """Any thread may add a line. It is live only while it has one, so that results can be printed in between."""

    def __init__(self) -> None:
        self.wanted = False
        self.tell: Callable[[str], None] | None = None
        self._lock = threading.Lock()
        self._bars: Any = None

    def add(self, text: str, total: int | None) -> tuple[Any, Any]:
        from rich import console, progress

        with self._lock:
            if self._bars is None:
                self._bars = progress.Progress(
                    progress.TextColumn("{task.description}", markup=False),
                    progress.BarColumn(),
                    progress.TaskProgressColumn("{task.completed:,.0f} of {task.total:,.0f}"),
                    progress.TimeElapsedColumn(),
                    console=console.Console(stderr=True),
                    transient=True,
                    redirect_stdout=False,
                    refresh_per_second=4,
                )
                self._bars.start()
            return self._bars, self._bars.add_task(text, total=total)

    def remove(self, line: Any) -> None:
        with self._lock:
            self._bars.remove_task(line)
            if not self._bars.tasks:
                self._bars.stop()
                self._bars = None


_DISPLAY = _Display()


@contextmanager
def shown(wanted: bool | None = None) -> Iterator[None]:
    """Show the activities inside; by default, only on a terminal."""
    before, _DISPLAY.wanted = _DISPLAY.wanted, sys.stderr.isatty() if wanted is None else wanted
    try:
        yield
    finally:
        _DISPLAY.wanted = before


@contextmanager
def telling_of_long_waits(tell: Callable[[str], None]) -> Iterator[None]:
    """Pass the first notice of a long wait to `tell`, whether or not activities are shown."""
    _DISPLAY.tell = tell
    try:
        yield
    finally:
        _DISPLAY.tell = None


def expect_wait(seconds: float, cure: str) -> None:
    """Give notice of work that will take over a minute, and say how to shorten it."""
    if seconds > _LONG_WAIT:
        tell, _DISPLAY.tell = _DISPLAY.tell, None
        minutes = round(seconds / 60)
        length = "a minute" if minutes < 2 else f"{minutes} minutes" if minutes < 120 else f"{minutes / 60:,.0f} hours"
        if tell:
            tell(f"This will take roughly {length}. {cure}")


def paced(advance: Callable[[int], None], total: int, cure: str) -> Callable[[int], None]:
    """Count work as `advance` does, and give notice if the pace shows that `total` of it will take long."""
    began, done = time.perf_counter(), 0

    def counted(count: int) -> None:
        nonlocal done
        advance(count)
        done += count
        if done and (spent := time.perf_counter() - began) > _ENOUGH_FOR_A_PACE:
            expect_wait(spent * (total - done) / done, cure)

    return counted


@contextmanager
def activity(text: str, total: int | None = None) -> Iterator[Callable[[int], None]]:
    """Yields the function that counts work as done."""
    if not _DISPLAY.wanted:
        yield lambda _: None
        return
    bars, line = _DISPLAY.add(text, total)
    try:
        yield lambda count: bars.advance(line, count)
    finally:
        _DISPLAY.remove(line)
