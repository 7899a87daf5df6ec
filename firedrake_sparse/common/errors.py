"""What can go wrong, and the exit status that the command line gives for it."""

import difflib
import importlib.util
import re
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ..solvers.solution import Solution

_OLDEST_FIREDRAKE = (2026, 4)


class SparseError(Exception):
    """The base of this package's errors. Under MPI, every rank raises them together."""

    exit_status = 1


class InputError(SparseError, ValueError):
    """The problem, the mesh or an option is not valid."""

    exit_status = 2


class SolverError(SparseError, RuntimeError):
    """A solve did not converge, or could not run."""

    exit_status = 3


class LimitsError(SolverError):
    """No control keeps the limits. In Python, `solution` is the one that comes nearest."""

    solution: "Solution | None" = None


class StoppedError(SparseError):
    """A signal or a time limit ended the work early. It can be resumed."""

    exit_status = 75


class WriteError(StoppedError):
    """A file could not be written, for instance because the disk is full."""


class OutOfMemoryError(StoppedError):
    """The next level would not fit in memory."""


class StackError(SparseError):
    """The Firedrake or the compiler that is installed cannot be used."""


class MissingFiredrakeError(StackError, ImportError):
    """Firedrake is not installed."""


def require_firedrake() -> None:
    """Raise a `StackError` if Firedrake is missing or too old. This does not load it."""
    if importlib.util.find_spec("firedrake") is None:
        raise MissingFiredrakeError(
            "Firedrake is not installed in this Python environment. Activate a Firedrake venv, "
            "or make one as https://www.firedrakeproject.org/install.html describes. "
            "On Linux with conda, or on Debian, scripts/run in a checkout installs everything."
        ) from None
    version = firedrake_version()
    if version and release_of(version) < _OLDEST_FIREDRAKE:
        oldest = ".".join(map(str, _OLDEST_FIREDRAKE))
        raise StackError(f"Firedrake {version} is too old. Use {oldest} or later.") from None


def firedrake_version() -> str | None:
    """Return the installed Firedrake's version, or None if pip did not install it."""
    from importlib import metadata  # It is slow to import, and most commands never get here.

    try:
        return metadata.version("firedrake")
    except metadata.PackageNotFoundError:
        return None


def release_of(version: str) -> tuple[int, ...]:
    """Return the year and the month in a version of Firedrake."""
    return tuple(map(int, re.findall(r"\d+", version)[:2]))


def unknown(kind: str, given: object, known: Iterable[object]) -> str:
    """Say that `given` is not a known `kind` of thing, and what may have been meant."""
    names = [str(name) for name in known]
    nearest = difflib.get_close_matches(str(given).lower(), names, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    choices = f"Known: {', '.join(names)}." if names else "There is none."
    return f"unknown {kind} {given!r}.{hint} {choices}"


def require_choice(key: str, given: object, known: Iterable[str]) -> None:
    choices = list(known)
    if given not in choices:
        raise InputError(f"{key}: {unknown('value', given, choices)}")


def require_type(key: str, given: object, kind: type, advice: str = "") -> None:
    if not isinstance(given, kind):
        name = "dictionary" if kind is Mapping else kind.__name__
        raise InputError(f"{key}: must be a {name}, not {given!r:.60}. {advice}".rstrip())
