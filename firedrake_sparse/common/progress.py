"""A line on the terminal that says what is happening. It is never written to a log."""

import signal
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:  # Only a terminal needs rich.
    from rich.spinner import Spinner


class _Line:
    """`heading` lasts until the next, and `activities` nest. rich redraws the line from a thread."""

    def __init__(self) -> None:
        from rich.console import Console
        from rich.live import Live
        from rich.spinner import Spinner

        self.heading = ""
        self.activities = ["starting"]
        self._began = time.monotonic()
        self._spinner = Spinner("line")
        console = Console(stderr=True, soft_wrap=True)
        self.live = Live(self, console=console, transient=True, redirect_stdout=sys.stdout.isatty())

    def refresh(self) -> None:
        self.live.refresh()

    def __rich__(self) -> "Spinner":
        from rich.text import Text

        minutes, seconds = divmod(int(time.monotonic() - self._began), 60)
        words = f"{minutes}:{seconds:02}  {': '.join(filter(None, [self.heading, *self.activities[-1:]]))}"
        # A line that wraps could not be erased.
        self._spinner.text = Text(words[: self.live.console.width - 3])
        return self._spinner


class _LineInFile:
    """A child process's line, which its parent shows."""

    def __init__(self, path: Path) -> None:
        self.heading = ""
        self.activities = ["starting"]
        self._path = path

    def refresh(self) -> None:
        draft = self._path.with_suffix(".draft")
        draft.write_text(self.activities[-1], encoding="utf-8")
        draft.replace(self._path)


_line: ContextVar[_Line | _LineInFile | None] = ContextVar("line", default=None)


def write_progress_to(path: Path) -> None:
    """From now on, this file holds the innermost activity."""
    _line.set(_LineInFile(path))


def start_without_signals(start: Callable[[], object]) -> None:
    """Start a thread that inherits a full mask, so that signals reach the main thread, which may hold them back."""
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
    try:
        start()
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


@contextmanager
def progress_shown(wanted: bool = True) -> Iterator[None]:
    """If standard error is a terminal. Standard output must be no pipe, whose reader may write to that terminal too."""
    with ExitStack() as stack:
        if wanted and _line.get() is None and _is_watched():
            line = _Line()
            stack.callback(_line.reset, _line.set(line))
            start_without_signals(lambda: stack.enter_context(line.live))
            line.live.console.show_cursor()  # A process that is killed could not bring it back.
        yield


def _is_watched() -> bool:
    return (
        bool(sys.stderr and sys.stdout)
        and sys.stderr.isatty()
        and (sys.stdout.isatty() or sys.stdout.seekable())
    )


@contextmanager
def activity(words: str) -> Iterator[None]:
    line = _line.get()
    if line is None:
        yield
        return
    line.activities.append(words)
    line.refresh()  # Compiled code may keep the thread waiting.
    try:
        yield
    finally:
        line.activities.pop()


def reword(words: str) -> None:
    """Replace the words of the innermost activity."""
    line = _line.get()
    if line and line.activities[-1] != words:
        line.activities[-1] = words
        line.refresh()


def set_heading(words: str) -> None:
    line = _line.get()
    if line:
        line.heading = words
