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

# The columns that the spinner takes, with a space on either side.
_SPINNER_WIDTH = 3


class _Line:
    """The line on the terminal, which rich redraws from a thread.

    It shows the `heading`, and the innermost of the nested `activities`.
    """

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
        doing = ": ".join(filter(None, [self.heading, *self.activities[-1:]]))
        words = f"{minutes}:{seconds:02}  {doing}"
        # A line that wraps could not be erased.
        self._spinner.text = Text(words[: self.live.console.width - _SPINNER_WIDTH])
        return self._spinner


class _LineInFile:
    """A child process's line, which is written to a file for its parent to show."""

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
    """From now on, write the innermost activity to this file."""
    _line.set(_LineInFile(path))


def start_without_signals(start: Callable[[], object]) -> None:
    """Call `start`, which starts a thread, with every signal blocked.

    The thread inherits that mask. Signals then reach the main thread, which may hold them back.
    """
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
    try:
        start()
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


@contextmanager
def progress_shown(wanted: bool = True) -> Iterator[None]:
    """Show the line during this block, if somebody is watching the terminal."""
    with ExitStack() as stack:
        if wanted and _line.get() is None and _is_watched():
            line = _Line()
            token = _line.set(line)
            stack.callback(_line.reset, token)
            start_without_signals(lambda: stack.enter_context(line.live))
            line.live.console.show_cursor()  # A process that is killed could not bring it back.
        yield


def _is_watched() -> bool:
    """Return whether standard error is a terminal that the line can have to itself."""
    if not sys.stderr or not sys.stdout:
        return False
    # The reader of a pipe may write to that terminal too.
    return sys.stderr.isatty() and (sys.stdout.isatty() or sys.stdout.seekable())


@contextmanager
def activity(words: str) -> Iterator[None]:
    """Show these words during the block, and the enclosing activity's again after it."""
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
    """Put these words before every activity, until the next heading."""
    line = _line.get()
    if line:
        line.heading = words
