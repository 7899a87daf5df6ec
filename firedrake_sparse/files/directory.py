"""A run's output directory: what it holds, and who may write to it."""

import hashlib
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import tomli_w
from filelock import FileLock, Timeout

from ..errors import InputError
from ..options import LIMITS, TOLERANCES
from .settings import Settings, flattened
from .storage import FORMAT_VERSION, replacing, write_text

HISTORY, SUMMARY, PROBLEM, FIELDS, REPORT = "history.csv", "summary.json", "problem.toml", "solution.pvd", "report.html"
# The copy of a user's mesh or geometry file is in here.
_DOMAIN = "domain"
_RUN_FILES = (SUMMARY, HISTORY, PROBLEM, FIELDS, REPORT, "solution", "checkpoint", _DOMAIN)
# Pictures that a report may have drawn, as PNG or PDF.
FIGURES = (
    *("control", "support", "sets", "state", "adjoint", "mesh", "indicator"),
    *("convergence", "effectivity", "times", "tradeoff", "controls"),
)
_PICTURES = tuple(name + suffix for name in FIGURES for suffix in (".png", ".pdf"))
# A resumed run may change these.
_ADJUSTABLE = ("solver.", "output.", *(f"adapt.{name}" for name in LIMITS + TOLERANCES))


def default_directory(file: Path) -> Path:
    return Path(f"{file.stem}-results")


@contextmanager
def locked(directory: Path) -> Iterator[None]:
    """Make the directory, and be its only writer. The system drops the lock if the process dies."""
    lock = FileLock(directory / ".lock", timeout=0)
    try:
        directory.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise InputError(f"--out: {directory} is in use by another process.") from None
    except OSError as error:
        raise InputError(f"--out: cannot write to {directory}: {error.strerror}.") from None
    try:
        yield
    finally:
        lock.release()


def holds_run(directory: Path) -> bool:
    """Refuses a directory in which a run would replace files that no run wrote."""
    if (directory / SUMMARY).exists() or (directory / "checkpoint" / "level.npz").exists():
        return True
    if taken := [name for name in _RUN_FILES + _PICTURES if (directory / name).exists()]:
        raise InputError(f"--out: {directory} holds no run, but has {', '.join(taken)}. Choose another directory.")
    return False


def clear_results(directory: Path) -> None:
    """Remove what a run computed, and nothing else. The summary stays, as the sign of a run."""
    for name in ("checkpoint", "solution"):
        shutil.rmtree(directory / name, ignore_errors=True)
    for name in (HISTORY, FIELDS, REPORT, *_PICTURES):
        (directory / name).unlink(missing_ok=True)


def portable_tables(settings: Settings) -> dict[str, Any]:
    """The resolved problem, naming the directory's own copy of its file."""
    domain = dict(settings.tables["domain"])
    if "file" in domain:
        domain["file"] = f"{_DOMAIN}/{Path(domain['file']).name}"
    return settings.tables | {"domain": domain}


def write_problem(directory: Path, settings: Settings) -> None:
    for stale in (*directory.glob(".*.partial"), *directory.glob("*/.*.partial")):
        stale.unlink()
    tables = portable_tables(settings)
    if settings.domain.file is not None:
        (directory / _DOMAIN).mkdir(exist_ok=True)
        with Path(settings.domain.file).open("rb") as original, replacing(directory / tables["domain"]["file"]) as copy:
            shutil.copyfileobj(original, copy)
    write_text(directory / PROBLEM, f"# format_version = {FORMAT_VERSION}\n\n{tomli_w.dumps(tables)}")


def domain_digest(settings: Settings) -> str | None:
    if settings.domain.file is None:
        return None
    try:
        with Path(settings.domain.file).open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"domain.file: cannot read {settings.domain.file}: {error.strerror}.") from None


def require_same_problem(settings: Settings, stored: dict[str, Any], stored_digest: str | None) -> None:
    old, new = dict(flattened(stored)), dict(flattened(settings.tables))
    changes = [
        f"{key} was {old.get(key, 'not set')!r:.80} and is now {new.get(key, 'not set')!r:.80}"
        for key in {**old, **new}
        if old.get(key) != new.get(key) and not key.startswith((*_ADJUSTABLE, "domain.file"))
    ]
    if domain_digest(settings) != stored_digest:
        changes.append(f"domain.file, {new.get('domain.file', 'not set')}, is not the file that the run began with")
    if changes:
        raise InputError(f"cannot resume, because the problem has changed: {'; '.join(changes)}.")
