"""Whether stored results belong to the problem that is asked for now."""

import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import cast

from ..common.errors import InputError
from ..inputs.companions import companions
from ..inputs.options import LIMITS, TOLERANCES
from ..inputs.settings import Settings, flattened, with_marking_of
from ..inputs.values import DEFAULT, Tables, Value
from .directory import portable_tables
from .snapshot import Snapshot

# A resumed run may change these.
_ADJUSTABLE = ("solver.", "output.", *(f"adapt.{name}" for name in LIMITS + TOLERANCES))


def domain_digest(settings: Settings) -> str | None:
    if settings.domain.file is None:
        return None
    path, digests = Path(settings.domain.file), []
    for each in (path, *(path.parent / name for name in companions(path))):
        try:
            with each.open("rb") as file:
                digests.append(hashlib.file_digest(file, "sha256").hexdigest())
        except OSError as error:
            raise InputError(f"domain.file: cannot read {each}: {error.strerror}.") from None
    return " ".join(digests)


def same_settings(stored: Settings, wanted: Settings) -> bool:
    """But for the indicator, which `keeps_indicator` compares."""
    old, new = (_entries(portable_tables(each)) for each in (stored, with_marking_of(wanted, stored.tables)))
    return old == new and domain_digest(stored) == domain_digest(wanted)


def keeps_indicator(settings: Settings, record: Mapping[str, object]) -> bool:
    """Whether a run can go on with its own indicator. `record` is its summary, or its checkpoint's progress.

    Format 1 had no such key, so its runs keep theirs even where a built-in problem now names another.
    """
    return record.get("began_in_format", 1) == 1 or settings.options.indicator in (None, record["indicator"])


def require_same_problem(settings: Settings, stored: Snapshot) -> None:
    old, new = _entries(stored.tables), _entries(with_marking_of(settings, stored.tables).tables)
    # Format 1 had no domain.contact. Its runs' domains are compared with what their files now give.
    free = (*_ADJUSTABLE, "domain.file", *["domain.contact"] * (stored.progress["began_in_format"] == 1))
    changes = [
        f"{key} was {old.get(key, 'not set')!r:.80} and is now {new.get(key, 'not set')!r:.80}"
        for key in {**old, **new}
        if old.get(key) != new.get(key) and not key.startswith(free)
    ]
    if not keeps_indicator(settings, stored.progress):
        changes.append(
            f"adapt.indicator was {stored.progress['indicator']!r} and is now {settings.options.indicator!r}"
        )
    if domain_digest(settings) != stored.progress["domain_sha256"]:
        changes.append(f"domain.file, {new.get('domain.file', 'not set')}, is not the file that the run began with")
    if changes:
        raise InputError(f"cannot resume, because the problem has changed: {'; '.join(changes)}.")


def _entries(tables: Tables) -> dict[str, Value]:
    """Order matters twice: the later of two Dirichlet sides gives their common value, and it numbers the regions."""
    conditions = cast(Tables, tables.get("boundary", {}))
    sides: list[Value] = [tag for tag, side in conditions.items() if "dirichlet" in side and tag != DEFAULT]
    regions: list[Value] = list(cast(dict, tables["domain"].get("regions", {})))
    entries = {key: value for key, value in flattened(tables) if key != "adapt.indicator"}
    return entries | {"the order of dirichlet sides": sides, "the order of domain.regions": regions}
