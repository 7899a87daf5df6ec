"""What a run or a sweep has left in its directory, however far it got."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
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
from ..storage.summary import Extremes, Margin, Misfit, StoredWarning
from ..storage.writing import read_json
from .labels import Labels, is_simulation


@dataclass(frozen=True)
class Series:
    """The levels of one run. `dim` is None if nothing that is stored tells it."""

    rows: list[Row] = field(default_factory=list)
    scheme: str | None = None
    dim: int | None = None
    labels: Labels = field(default_factory=Labels)
    is_simulation: bool = False

    def has(self, column: str) -> bool:
        """Return whether any level has a figure in this column."""
        return any(figure_in(row, column) is not None for row in self.rows)

    def points(self, column: str) -> tuple[list[float], list[float]]:
        """Return Ndof and a column, for the levels that logarithmic axes can show."""
        ndofs: list[float] = []
        values = []
        for row in self.rows:
            value = figure_in(row, column)
            if row["ndof"] and value is not None and value > 0:
                ndofs.append(row["ndof"])
                values.append(value)
        return ndofs, values


@dataclass(frozen=True)
class StoredCase:
    """One case of a sweep. `values` has its value for each swept key."""

    directory: Path
    values: dict[str, Value]
    status: str
    message: str | None = None
    series: Series = field(default_factory=Series)
    misfits: list[Misfit] = field(default_factory=list)
    warnings: list[StoredWarning] = field(default_factory=list)
    state: Extremes | None = None
    probes: dict[str, float] = field(default_factory=dict)
    limits: list[Margin] = field(default_factory=list)

    @property
    def label(self) -> str:
        return label(self.values)

    @property
    def is_finished(self) -> bool:
        return self.status == "finished" and bool(self.series.rows)

    @property
    def last(self) -> Row:
        """The last level, which a finished case has."""
        return self.series.rows[-1]


@dataclass(frozen=True)
class Sweep:
    """The swept keys of a parameter study, and its cases."""

    keys: list[str]
    cases: list[StoredCase]

    @property
    def finished(self) -> list[StoredCase]:
        return [case for case in self.cases if case.is_finished]

    @property
    def labels(self) -> Labels:
        """The labels of the cases that have results. If they differ, there are no units."""
        found = {case.series.labels for case in self.cases if case.series.rows}
        return found.pop() if len(found) == 1 else Labels()

    @property
    def trades_misfit(self) -> bool:
        """Whether its cases spend power on a misfit, and not on limits alone."""
        only_limits = all(case.limits and not case.misfits for case in self.finished)
        return not (self.is_simulation or (self.finished and only_limits))

    @property
    def is_simulation(self) -> bool:
        begun = [case for case in self.cases if case.series.rows]
        return bool(begun) and all(case.series.is_simulation for case in begun)


def read_tables(directory: Path) -> dict[str, Any]:
    """Return a run's resolved problem, which is empty if the run has not written it."""
    return read_toml(directory / PROBLEM) if (directory / PROBLEM).exists() else {}


def read_series(directory: Path, dim: int | None = None) -> Series:
    """Read a run's levels. Without `dim`, the dimension is looked up too."""
    rows = read_history(directory / HISTORY) if (directory / HISTORY).exists() else []
    tables = read_tables(directory)
    scheme = tables.get("adapt", {}).get("scheme")
    dim = dim or _dimension(directory, tables.get("domain", {}))
    return Series(rows, scheme, dim, Labels.stored(tables, dim), is_simulation(tables))


def misfits_in(summary: Mapping[str, Any]) -> list[Misfit]:
    """Return the misfits in a run's summary. It has none until the run has finished."""
    return [Misfit(**each) for each in summary.get("misfits", ())]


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
        keys = manifest["keys"]
        cases = [_read_case(directory, entry) for entry in manifest["cases"]]
    except (KeyError, TypeError) as error:
        raise InputError(f"{directory / MANIFEST}: is damaged ({error!r}).") from None
    return Sweep(keys, cases)


def _read_case(sweep: Path, entry: dict[str, Any]) -> StoredCase:
    directory = sweep / entry["directory"]
    case = StoredCase(directory, entry["values"], entry["status"])
    # A pending case may hold the results of other settings.
    if case.status == "pending":
        return case
    try:
        summary = read_json(directory / SUMMARY)
        series = read_series(directory)
    except InputError as error:
        return replace(case, status="unreadable", message=str(error))
    return replace(
        case,
        message=summary.get("message"),
        series=series,
        misfits=misfits_in(summary),
        warnings=summary.get("warnings", []),
        state=summary.get("state"),
        probes=summary.get("probes") or _probes_of_cases(summary),
        limits=summary.get("limits", []),
    )


def _probes_of_cases(summary: Mapping[str, Any]) -> dict[str, float]:
    return {
        f"{name}, {case['name']}": value
        for case in summary.get("cases", ())
        for name, value in case["probes"].items()
    }
