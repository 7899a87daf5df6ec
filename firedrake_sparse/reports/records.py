"""What a run or a sweep has left in its directory, however far it got."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..common.errors import InputError
from ..inputs.cases import label
from ..inputs.domain import SHAPES
from ..inputs.toml import read_toml
from ..inputs.values import Value
from ..storage.directory import CHECKPOINT, HISTORY, MANIFEST, PROBLEM, SUMMARY, is_sweep
from ..storage.history import Row, figure_in, read_history
from ..storage.snapshot import read_dimension
from ..storage.summary import Misfit, StoredWarning
from ..storage.writing import read_json


@dataclass(frozen=True)
class Series:
    """The levels of one run. `dim` is None if nothing that is stored tells it."""

    rows: list[Row] = field(default_factory=list)
    scheme: str | None = None
    dim: int | None = None

    def has(self, column: str) -> bool:
        return any(figure_in(row, column) is not None for row in self.rows)

    def points(self, column: str) -> tuple[list[float], list[float]]:
        """Ndof and the column, where logarithmic axes can show them."""
        points = [
            (row["ndof"], value)
            for row in self.rows
            if row["ndof"] and (value := figure_in(row, column) or 0) > 0
        ]
        return [ndof for ndof, _ in points], [value for _, value in points]


@dataclass(frozen=True)
class StoredCase:
    directory: Path
    values: dict[str, Value]
    status: str
    message: str | None
    series: Series
    misfits: list[Misfit] = field(default_factory=list)
    warnings: list[StoredWarning] = field(default_factory=list)

    @property
    def label(self) -> str:
        return label(self.values)


@dataclass(frozen=True)
class Sweep:
    keys: list[str]
    cases: list[StoredCase]

    @property
    def finished(self) -> list[StoredCase]:
        return [case for case in self.cases if case.status == "finished" and case.series.rows]


def read_tables(directory: Path) -> dict[str, Any]:
    return read_toml(directory / PROBLEM) if (directory / PROBLEM).exists() else {}


def read_series(directory: Path, dim: int | None = None) -> Series:
    rows = read_history(directory / HISTORY) if (directory / HISTORY).exists() else []
    tables = read_tables(directory)
    return Series(
        rows,
        tables.get("adapt", {}).get("scheme"),
        dim or _dimension(directory, tables.get("domain", {})),
    )


def _dimension(directory: Path, domain: dict[str, Any]) -> int | None:
    if domain.get("shape") in SHAPES:
        return SHAPES[domain["shape"]].dim
    if "polygon" in domain:
        return 2
    try:
        return read_dimension(directory) if (directory / CHECKPOINT).exists() else None
    except InputError:
        return None


def read_sweep(directory: Path) -> Sweep:
    if not is_sweep(directory):
        raise InputError(f"{directory}: holds a run, not a sweep.")
    manifest = read_json(directory / MANIFEST)
    try:
        return Sweep(
            manifest["keys"], [_read_case(directory, entry) for entry in manifest["cases"]]
        )
    except (KeyError, TypeError) as error:
        raise InputError(f"{directory / MANIFEST}: is damaged ({error!r}).") from None


def _read_case(sweep: Path, entry: dict[str, Any]) -> StoredCase:
    directory, values, status = sweep / entry["directory"], entry["values"], entry["status"]
    # A pending case may hold the results of other settings.
    if status == "pending":
        return StoredCase(directory, values, status, None, Series())
    try:
        summary = read_json(directory / SUMMARY)
        misfits = [Misfit(**each) for each in summary.get("misfits", ())]
        warnings = summary.get("warnings", [])
        return StoredCase(
            directory,
            values,
            status,
            summary.get("message"),
            read_series(directory),
            misfits,
            warnings,
        )
    except InputError as error:
        return StoredCase(directory, values, "unreadable", str(error), Series())
