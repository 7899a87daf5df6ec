"""What a page holds, as values that report.html lays out."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from ..common.text import plain_number
from ..inputs.units import heading
from ..inputs.values import Value
from ..storage.history import COUNTS
from ..storage.summary import Verdict
from .figures import Picture
from .labels import Labels

# The columns of the history that a page shows, with their headings.
_HEADINGS = {
    "level": "level",
    "cells": "cells",
    "ndof": "Ndof",
    "newton_iterations": "Newton steps",
    "objective": "objective",
    "support": "support",
    "control_l1": "‖u‖₁",
    "beta": "β",
    "optimality_gap": "optimality gap",
    "estimator": "estimator",
    "error": "error",
    "effectivity": "effectivity",
    "control_error_estimate": "control error estimate",
    "seconds": "seconds",
}
# Those that have nothing to do with a control.
_OF_SIMULATION = ("level", "cells", "ndof", "newton_iterations", "estimator", "seconds")
_FORMATS = dict.fromkeys(COUNTS, ",") | {
    "objective": ".6e",
    "support": ".1%",
    "effectivity": ".2f",
    "seconds": ".2f",
}
_DEFAULT_FORMAT = ".3e"


@dataclass(frozen=True)
class PageTable:
    """A table with a caption. One without rows shows only the caption.

    `links` is empty, or has for each row the address of its own report, if there is one.
    """

    columns: Sequence[str] = ()
    rows: Sequence[Sequence[object]] = ()
    caption: str = ""
    links: Sequence[str | None] = ()


@dataclass(frozen=True)
class Remark:
    """A sentence on how far to trust the answer. One that `warns` is highlighted."""

    text: str
    warns: bool = False


@dataclass(frozen=True)
class PageWarning:
    """A warning. On a sweep's page, `cases` says which cases have it."""

    code: str
    message: str
    cases: str = ""


@dataclass(frozen=True)
class PageLayout:
    """The `parts` of a layout, and its `comparison` with other numbers of them."""

    parts: PageTable
    comparison: PageTable


@dataclass(frozen=True)
class PageCase:
    """The tables of one of a problem's cases, under their titles. It may have no pictures."""

    name: str
    tables: Mapping[str, PageTable]
    is_drawn: bool


@dataclass(frozen=True)
class PageCases:
    """A problem's cases: their `comparison`, each actuator's `totals` in them, and `each` one."""

    comparison: PageTable
    totals: PageTable
    each: Sequence[PageCase]


@dataclass(frozen=True)
class PageTime:
    """The tables of a run in time, under their titles."""

    tables: Mapping[str, PageTable]


@dataclass(frozen=True)
class PageAnswer:
    """A run's answer, from its last level. `view` is the HTML of a 3D part that can be turned.

    A simulation has no `power` and no `actuators`, and one without a target has no `misfits`.
    `marks` says what the view's marks stand for.
    """

    state_name: str
    power: str | None
    actuators: PageTable | None
    probes: PageTable
    limits: PageTable
    misfits: PageTable | None
    extremes: PageTable
    balance: PageTable
    trust: list[Remark]
    sensors: PageTable
    view: str | None
    marks: str


@dataclass(frozen=True)
class Page:
    """The page of a "Run", a "Simulation" or a "Sweep", which is its `kind`.

    `pictures` are drawn as they are asked for, which may add to `notes`. `levels` has a run's
    levels, or each case's last. `lists` has the pairs of names and values that end the page, under
    their titles.
    """

    kind: str
    status: str | None
    message: str
    warnings: list[PageWarning]
    notes: list[str]
    pictures: Iterable[Picture]
    outcome_title: str
    levels: PageTable
    lists: Mapping[str, Sequence[tuple[str, object]]]
    verdict: Verdict | None = None
    answer: PageAnswer | None = None
    layout: PageLayout | None = None
    load_cases: PageCases | None = None
    time: PageTime | None = None
    cases: PageTable = field(default_factory=PageTable)
    failures: Sequence[tuple[str, object]] = ()


def columns_with_figures(rows: Sequence[Mapping[str, object]], is_simulation: bool) -> list[str]:
    """Return those of the history's shown columns in which some row has a figure."""
    shown = _OF_SIMULATION if is_simulation else _HEADINGS
    return [name for name in shown if any(row.get(name) is not None for row in rows)]


def history_headings(columns: Iterable[str], labels: Labels) -> list[str]:
    units = {"control_l1": labels.of_total}
    return [heading(_HEADINGS[name], units.get(name, "")) for name in columns]


def history_caption(labels: Labels) -> str:
    return "Norms and costs mix several units, and are given without." if labels.has_units else ""


def history_cells(row: Mapping[str, object], columns: Iterable[str]) -> list[str]:
    """Return a level's figures as text."""
    cells = []
    for name in columns:
        value = row.get(name)
        cells.append("" if value is None else format(value, _FORMATS.get(name, _DEFAULT_FORMAT)))
    return cells


def value_text(value: Value) -> str:
    """Return the value of a problem's key as text, much as its file has it."""
    if isinstance(value, list):
        return f"[{', '.join(map(value_text, value))}]"
    if isinstance(value, bool):
        return str(value).lower()
    return plain_number(value)
