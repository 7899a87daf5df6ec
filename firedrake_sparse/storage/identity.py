"""Whether stored results belong to the problem that is asked for now."""

import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import cast

from ..common.errors import InputError
from ..inputs.options import LIMITS, TOLERANCES
from ..inputs.settings import Settings, flattened, names_a_file, with_marking_of
from ..inputs.values import DEFAULT, Tables, Tag, Value, as_tags
from .directory import input_files, portable_tables
from .snapshot import Snapshot

# A resumed run may change these.
_ADJUSTABLE = ("solver.", "output.", *(f"adapt.{name}" for name in LIMITS + TOLERANCES))


def digests(settings: Settings) -> dict[str, str]:
    """Of the files that the problem reads, by the keys that name them."""

    def digest(key: str, path: Path) -> str:
        try:
            with path.open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
        except OSError as error:
            raise InputError(f"{key}: cannot read {path}: {error.strerror}.") from None

    return {
        key: " ".join(digest(key, path) for path in own.values())
        for key, own in input_files(settings).items()
    }


def same_settings(stored: Settings, wanted: Settings) -> bool:
    """But for the indicator, which `keeps_indicator` compares."""
    old, new = (
        _entries(portable_tables(each)) for each in (stored, with_marking_of(wanted, stored.tables))
    )
    return old == new and digests(stored) == digests(wanted)


def keeps_indicator(settings: Settings, record: Mapping[str, object]) -> bool:
    """Whether a run can go on with its own indicator. `record` is its summary, or its checkpoint's progress.

    Format 1 had no such key, so its runs keep theirs even where a built-in problem now names another.
    """
    return record.get("began_in_format", 1) == 1 or settings.options.indicator in (
        None,
        record["indicator"],
    )


def require_same_problem(settings: Settings, stored: Snapshot) -> None:
    old, new = _entries(stored.tables), _entries(with_marking_of(settings, stored.tables).tables)
    # Format 1 had no domain.contact. Its runs' domains are compared with what their files now give.
    free = (*_ADJUSTABLE, *["domain.contact"] * (stored.progress["began_in_format"] == 1))
    changes = [
        f"{key} was {old.get(key, 'not set')!r:.80} and is now {new.get(key, 'not set')!r:.80}"
        for key in {**old, **new}
        if old.get(key) != new.get(key)
        and not key.startswith(free)
        and not names_a_file(key, new.get(key, old.get(key)))
    ]
    if not keeps_indicator(settings, stored.progress):
        changes.append(
            f"adapt.indicator was {stored.progress['indicator']!r} and is now {settings.options.indicator!r}"
        )
    then, now = (
        {"domain.file": stored.progress["domain_sha256"], **stored.progress.get("data_sha256", {})},
        digests(settings),
    )
    changes += [
        f"{key}, {new.get(key, 'not set')}, is not the file that the run began with"
        for key in {**then, **now}
        if then.get(key) != now.get(key)
    ]
    if changes:
        raise InputError(f"cannot resume, because the problem has changed: {'; '.join(changes)}.")


def _entries(tables: Tables) -> dict[str, Value]:
    """Order matters twice: the later of two Dirichlet sides gives their common value, and it numbers the regions."""
    conditions = cast(Tables, tables.get("boundary", {}))
    sides: list[Value] = [
        tag for tag, side in conditions.items() if "dirichlet" in side and tag != DEFAULT
    ]
    regions: list[Value] = list(cast(dict, tables["domain"].get("regions", {})))
    entries = {key: value for key, value in flattened(tables) if key != "adapt.indicator"}
    # A controlled side is insulated whether or not its table says so.
    for tag in as_tags(cast(Tag, tables["problem"].get("control_boundary", []))):
        if conditions.get(str(tag)) == {"neumann": 0}:
            del entries[f"boundary.{tag}.neumann"]
    return entries | {"the order of dirichlet sides": sides, "the order of domain.regions": regions}
