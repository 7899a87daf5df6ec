"""What a page holds, as values that report.html lays out."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from ..common.text import plain_number
from ..inputs.values import Value
from ..storage.history import COUNTS
from ..storage.summary import Verdict
from .figures import Picture

# The columns of the history that a page shows, with their headings.
HEADINGS = {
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
class PageAnswer:
    """A run's answer, from its last level. `view` is the HTML of a 3D part that can be turned."""

    power: str
    actuators: PageTable
    misfits: PageTable
    extremes: PageTable
    balance: PageTable
    trust: list[Remark]
    sensors: PageTable
    view: str | None


@dataclass(frozen=True)
class Page:
    """The page of a "Run" or a "Sweep", which is its `kind`.

    `pictures` are drawn as they are asked for, which may add to `notes`. `table` has the levels or
    the cases. `lists` has the pairs of names and values that end the page, under their titles.
    """

    kind: str
    status: str | None
    message: str
    warnings: list[PageWarning]
    notes: list[str]
    pictures: Iterable[Picture]
    table_title: str
    table: PageTable
    lists: Mapping[str, Sequence[tuple[str, object]]]
    verdict: Verdict | None = None
    answer: PageAnswer | None = None


def columns_with_figures(rows: Sequence[Mapping[str, object]]) -> list[str]:
    """Return those of the history's shown columns in which some row has a figure."""
    return [name for name in HEADINGS if any(row.get(name) is not None for row in rows)]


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
