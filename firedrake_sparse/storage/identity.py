"""Whether stored results belong to the problem that is asked for now."""

import hashlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import cast

from ..common.errors import InputError
from ..inputs.options import LIMITS, TOLERANCES
from ..inputs.settings import Settings, flattened, names_a_file, with_marking_of
from ..inputs.values import DEFAULT, Tables, Tag, Value, as_tags
from .directory import input_files, portable_tables
from .snapshot import Progress, Snapshot

# A resumed run may change these.
_ADJUSTABLE = ("solver.", "output.", *(f"adapt.{name}" for name in LIMITS + TOLERANCES))


def digests(settings: Settings) -> dict[str, str]:
    """Return the SHA-256 digests of the problem's files, by the keys that name them."""
    return {
        key: " ".join(_digest(key, path) for path in files.values())
        for key, files in input_files(settings).items()
    }


def _digest(key: str, path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"{key}: cannot read {path}: {error.strerror}.") from None


def same_settings(stored: Settings, wanted: Settings) -> bool:
    """Return whether keys and files agree. The indicator is left to `keeps_indicator`."""
    old = _entries(portable_tables(stored))
    new = _entries(portable_tables(with_marking_of(wanted, stored.tables)))
    return old == new and digests(stored) == digests(wanted)


def keeps_indicator(settings: Settings, record: Mapping[str, object]) -> bool:
    """Return whether the settings let a run go on with its own indicator.

    `record` is the run's summary, or its checkpoint's progress.
    """
    # Format 1 had no such key, so its runs keep theirs even if a built-in problem names another.
    if record.get("began_in_format", 1) == 1:
        return True
    return settings.options.indicator in (None, record["indicator"])


def require_same_problem(settings: Settings, stored: Snapshot) -> None:
    """Refuse to resume a run of another problem, and say what has changed."""
    old = _entries(stored.tables)
    new = _entries(with_marking_of(settings, stored.tables).tables)
    changes = list(_changed_keys(old, new, stored.progress))
    if not keeps_indicator(settings, stored.progress):
        before = stored.progress["indicator"]
        changes.append(f"adapt.indicator was {before!r} and is now {settings.options.indicator!r}")
    for key in _changed_files(settings, stored.progress):
        changes.append(f"{key}, {new.get(key, 'not set')}, is not the file that the run began with")
    if changes:
        raise InputError(f"cannot resume, because the problem has changed: {'; '.join(changes)}.")


def _changed_keys(
    old: dict[str, Value], new: dict[str, Value], progress: Progress
) -> Iterator[str]:
    """Describe each change of a key that a resumed run must keep."""
    adjustable = _ADJUSTABLE
    if progress["began_in_format"] == 1:
        # Format 1 had no such key. Its domains are compared with what their files now give.
        adjustable += ("domain.contact",)
    for key in old | new:
        if old.get(key) == new.get(key) or key.startswith(adjustable):
            continue
        # A file may have moved, so its content is compared and not its path.
        if names_a_file(key, new.get(key, old.get(key))):
            continue
        before = old.get(key, "not set")
        now = new.get(key, "not set")
        yield f"{key} was {before!r:.80} and is now {now!r:.80}"


def _changed_files(settings: Settings, progress: Progress) -> list[str]:
    """Return the keys whose files differ from those that the run began with."""
    before = {"domain.file": progress["domain_sha256"], **progress.get("data_sha256", {})}
    now = digests(settings)
    return [key for key in before | now if before.get(key) != now.get(key)]


def _entries(tables: Tables) -> dict[str, Value]:
    """Return a problem's keys in a form that is equal for equal problems."""
    conditions = cast(Tables, tables.get("boundary", {}))
    entries = {key: value for key, value in flattened(tables) if key != "adapt.indicator"}
    # A controlled side is insulated whether or not its table says so.
    for tag in as_tags(cast(Tag, tables["problem"].get("control_boundary", []))):
        if conditions.get(str(tag)) == {"neumann": 0}:
            del entries[f"boundary.{tag}.neumann"]
    # Where two Dirichlet sides meet, the later one gives the value.
    entries["the order of dirichlet sides"] = [
        tag for tag, side in conditions.items() if "dirichlet" in side and tag != DEFAULT
    ]
    # The regions are numbered in the order in which they are listed.
    entries["the order of domain.regions"] = list(cast(dict, tables["domain"].get("regions", {})))
    return entries
