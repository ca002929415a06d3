"""All that the command prints. Text goes in as `Text`, so that a name such as tank[red] is never read as markup."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn
from rich.table import Table
from rich.text import Text

from dmpc_pyomo._text import printable

_WARNINGS_SHOWN = 5
_WIDTH_IN_A_FILE = 160


class _Console(Console):
    def on_broken_pipe(self) -> None:
        raise BrokenPipeError


def _console(stderr: bool = False) -> Console:
    console = _Console(stderr=stderr, markup=False, emoji=False, highlight=False)
    if not console.is_terminal:
        console.width = _WIDTH_IN_A_FILE
    return console


def _text(console: Console, words: str, style: str = "") -> Text:
    lines = "\n".join(map(printable, words.split("\n")))
    return Text(lines.encode(console.encoding, "backslashreplace").decode(console.encoding), style)


def say(words: str, style: str = "", *, stderr: bool = False) -> None:
    console = _console(stderr)
    console.print(_text(console, words, style), soft_wrap=True)


def warn(words: str) -> None:
    say(words, "yellow", stderr=True)


def complain(words: str) -> None:
    say(f"Error: {words}", "red", stderr=True)


def table(header: Sequence[str], rows: Iterable[Sequence[Any]], text_columns: int = 1) -> None:
    """The columns after the first `text_columns` hold figures."""
    console = _console()
    drawn = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for at, title in enumerate(header):
        drawn.add_column(Text(title), justify="left" if at < text_columns else "right", overflow="fold")
    for row in rows:
        drawn.add_row(*(_text(console, _cell(value)) for value in row))
    console.print(drawn)


def _cell(value: Any) -> str:
    if value is None or value != value:
        return ""
    return f"{value:.6g}" if isinstance(value, float) else f"{value:,}" if isinstance(value, int) else str(value)


class _FirstWarnings(logging.Handler):
    def __init__(self, console: Console, label: str) -> None:
        super().__init__(logging.WARNING)
        self._console = console
        self._label = label
        self._count = 0

    def emit(self, record: logging.LogRecord) -> None:
        self._count += 1
        if self._count <= _WARNINGS_SHOWN + 1:
            words = record.getMessage() if self._count <= _WARNINGS_SHOWN else "More warnings are not shown."
            self._console.print(_text(self._console, f"{self._label}: {words}", "yellow"), soft_wrap=True)


class _ServiceLog(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # The service tells of a sample when its status changes, in place of the controller's warning of each.
        if not hasattr(record, "sample"):
            with suppress(OSError):  # a full disk or a closed pipe must not stop the control
                style = "yellow" if record.levelno >= logging.WARNING else ""
                say(f"{time.strftime('%Y-%m-%d %H:%M:%S')} {record.getMessage()}", style, stderr=True)


@contextmanager
def service_log() -> Iterator[None]:
    """Warnings, and a service's own notes, on standard error with their times."""
    log = logging.getLogger("dmpc_pyomo")
    own = logging.getLogger("dmpc_pyomo.live")
    handler = _ServiceLog()
    level = own.level
    log.addHandler(handler)
    own.setLevel(logging.INFO)
    try:
        yield
    finally:
        own.setLevel(level)
        log.removeHandler(handler)


@contextmanager
def progress(label: str, total: int | None = None) -> Iterator[Callable[[int], None]]:
    """A bar on a terminal, with the first few warnings above it. Yields a function to tell how much is done."""
    console = _console(stderr=True)
    counts = (MofNCompleteColumn(), TimeRemainingColumn()) if total else ()
    columns = (TextColumn("{task.description}", markup=False), BarColumn(), *counts)
    log = logging.getLogger("dmpc_pyomo")
    handler = _FirstWarnings(console, label)
    log.addHandler(handler)
    try:
        with Progress(
            *columns, console=console, transient=True, disable=not console.is_terminal, redirect_stdout=False
        ) as bar:
            task = bar.add_task(printable(label), total=total, start=False)

            def show(done: int) -> None:
                bar.start_task(task)
                bar.update(task, completed=done)

            yield show
    finally:
        log.removeHandler(handler)
