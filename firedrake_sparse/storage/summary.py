"""summary.json: a run's status, and why it ended. docs/outputs.md lists its keys."""

import platform
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any, NotRequired, TypedDict

from .. import __version__
from ..common.errors import InputError
from ..geometry.sizes import BodySize
from .course import TimeSummary
from .directory import SUMMARY
from .history import Row
from .locking import locked
from .writing import FORMAT_VERSION, read_json, write_json


@cache
def _versions() -> dict[str, str]:
    versions = {"firedrake-sparse": __version__, "python": platform.python_version()}
    for package in ("firedrake", "petsc4py", "netgen-mesher", "numpy"):
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return versions


class Extreme(TypedDict):
    value: float
    at: list[float]
    time: NotRequired[float]


class Extremes(TypedDict):
    lowest: Extreme
    highest: Extreme


class Flow(TypedDict):
    """An entry of the balance.

    `kind` is "boundary", "contact", "load", "term" or "control". `inflow` is positive into the
    body. A contact has what is `crossing` it from its first region, and the mean `jump` that way.
    In time it is that of the end, and `energy` is the inflow's integral over the run.
    """

    name: str
    kind: str
    condition: str
    size: float
    geometry_size: float
    inflow: float
    lowest: float
    highest: float
    crossing: NotRequired[float]
    jump: NotRequired[float]
    energy: NotRequired[float]


def passing(flow: Flow) -> float:
    """Return the size of what an entry brings in, or of what crosses it if it is a contact."""
    return abs(flow.get("crossing", flow["inflow"]))


class Margin(TypedDict):
    """How a state keeps a limit. `lowest` and `highest` are its extremes in the limit's place.

    It comes nearest to the "lower" or the "upper" `side`, or passes it furthest, `at` a point.
    `margin` is the room that is left there, and is negative if there is none. Over several
    cases, that is in the `case` which decides it, and in time it is at a `time`.
    """

    name: str
    lowest: float
    highest: float
    met: bool
    margin: float
    side: str
    at: list[float]
    case: NotRequired[str]
    time: NotRequired[float]


class StoredWarning(TypedDict):
    code: str
    message: str


@dataclass(frozen=True)
class Verdict:
    """Whether the answer has settled, and if not, what to do.

    `changes` compares the answer with that on a coarser mesh.
    """

    settled: bool
    message: str
    changes: str | None = None


@dataclass(frozen=True)
class Misfit:
    """The distance from the state to the target of one observation.

    `where` is the observation's word for its place, such as "region", "boundary" or "sensors".
    Readers show a word that they do not know as it is. `lowest` and `highest` are the extremes
    of state − target. Format 2 did not store them.
    """

    where: str
    rms: float
    worst: float
    uncontrolled_rms: float | None = None
    uncontrolled_worst: float | None = None
    lowest: Extreme | None = None
    highest: Extreme | None = None


@dataclass(frozen=True)
class CaseSummary:
    """What one of a problem's cases has for itself. `control_l1` is the power that it uses."""

    name: str
    weight: float
    control_l1: float
    misfits: list[Misfit]
    state: Extremes
    balance: list[Flow]
    probes: dict[str, float]
    limits: list[Margin]


@dataclass(frozen=True)
class Summary:
    """The content of summary.json, in the order of its keys."""

    status: str
    stop_reason: str | None = None
    message: str | None = None
    verdict: Verdict | None = None
    warnings: list[StoredWarning] = field(default_factory=list)
    tolerance_reached: bool | None = None
    optimum: str | None = None
    indicator: str | None = None
    forecast_ndof: float | None = None
    subdivisions: int = 0
    began_in_format: int = FORMAT_VERSION
    bodies: list[BodySize] = field(default_factory=list)
    misfits: list[Misfit] = field(default_factory=list)
    state: Extremes | None = None
    balance: list[Flow] = field(default_factory=list)
    probes: dict[str, float] = field(default_factory=dict)
    limits: list[Margin] = field(default_factory=list)
    cases: list[CaseSummary] = field(default_factory=list)
    layout: dict[str, Any] | None = None
    time: TimeSummary | None = None
    command: str = "solve"
    units: dict[str, str] = field(default_factory=dict)
    levels: int = 0
    last_level: Row | None = None
    seconds: dict[str, float] = field(default_factory=dict)
    ranks: int = 1
    versions: dict[str, str] = field(default_factory=_versions)

    def write(self, directory: Path) -> None:
        write_json(directory / SUMMARY, asdict(self))


def record_failure(directory: Path, reason: str, message: str) -> None:
    """Mark a run as failed that could not say so itself, unless another process is running it."""
    with suppress(InputError), locked(directory):
        path = directory / SUMMARY
        earlier = read_json(path) if path.exists() else asdict(Summary("failed"))
        write_json(path, earlier | {"status": "failed", "stop_reason": reason, "message": message})
