"""Whether stored results belong to the problem that is asked for now."""

import hashlib
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..options import LIMITS, TOLERANCES
from ..problem import DEFAULT
from .directory import portable_tables
from .settings import Settings, flattened
from .snapshot import Snapshot

# A resumed run may change these.
_ADJUSTABLE = ("solver.", "output.", *(f"adapt.{name}" for name in LIMITS + TOLERANCES))


def domain_digest(settings: Settings) -> str | None:
    if settings.domain.file is None:
        return None
    try:
        with Path(settings.domain.file).open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"domain.file: cannot read {settings.domain.file}: {error.strerror}.") from None


def same_settings(a: Settings, b: Settings) -> bool:
    return _entries(portable_tables(a)) == _entries(portable_tables(b)) and domain_digest(a) == domain_digest(b)


def require_same_problem(settings: Settings, stored: Snapshot) -> None:
    old, new = _entries(stored.tables), _entries(settings.tables)
    # A run that began in format 1 keeps its indicator, whatever the file names now.
    free = (*_ADJUSTABLE, "domain.file", *["adapt.indicator"] * bool(stored.progress.get("indicator_of_format_1")))
    changes = [
        f"{key} was {old.get(key, 'not set')!r:.80} and is now {new.get(key, 'not set')!r:.80}"
        for key in {**old, **new}
        if old.get(key) != new.get(key) and not key.startswith(free)
    ]
    if domain_digest(settings) != stored.progress["domain_sha256"]:
        changes.append(f"domain.file, {new.get('domain.file', 'not set')}, is not the file that the run began with")
    if changes:
        raise InputError(f"cannot resume, because the problem has changed: {'; '.join(changes)}.")


def _entries(tables: dict[str, Any]) -> dict[str, Any]:
    """Order matters twice: the later of two Dirichlet sides gives their common value, and it numbers the regions."""
    sides = [tag for tag, side in tables.get("boundary", {}).items() if "dirichlet" in side and tag != DEFAULT]
    regions = list(tables["domain"].get("regions", {}))
    return dict(flattened(tables)) | {"the order of dirichlet sides": sides, "the order of domain.regions": regions}
