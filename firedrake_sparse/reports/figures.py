"""A picture of a report, and the pictures of a run's history."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Literal

from matplotlib.figure import Figure

from . import curves
from .records import Series
from .style import new_figure

# The size in inches of a figure that has one curve, or a few.
CURVE_WIDTH = 5.6
CURVE_HEIGHT = 3.4
# A legend needs more room.
CONVERGENCE_HEIGHT = 3.9

Section = Literal["answer", "layout", "cases", "time", "outcome", "control", "convergence"]


@dataclass(frozen=True)
class Picture:
    """A figure, with its words and its section of the page.

    `stem` names its files, and `storage.directory` must list it. The picture of a `case`
    has no files.
    """

    stem: str
    title: str
    caption: str
    figure: Figure
    section: Section = "convergence"
    case: str | None = None


def history_pictures(series: Series, seconds: Mapping[str, float]) -> Iterator[Picture]:
    """Draw a run's convergence, effectivity and times, as far as it has them."""
    quantities = [quantity for quantity in curves.QUANTITIES if series.has(quantity)]
    if quantities:
        yield _convergence(series, quantities)
    if series.has("effectivity"):
        yield _effectivity(series)
    if seconds:
        yield _times(seconds)


def _convergence(series: Series, quantities: list[str]) -> Picture:
    figure = new_figure(CURVE_WIDTH * len(quantities), CONVERGENCE_HEIGHT)
    panels = figure.subplots(1, len(quantities), squeeze=False).ravel()
    for quantity, axes in zip(quantities, panels, strict=True):
        curves.draw_convergence(series, quantity, axes)
    caption = (
        "The total and its parts, none of them squared. A grey line has the scheme's optimal slope."
    )
    if series.is_simulation:
        caption = "The estimator that refinement follows."
    return Picture("convergence", "Convergence", caption, figure)


def _effectivity(series: Series) -> Picture:
    figure = new_figure(CURVE_WIDTH, CURVE_HEIGHT)
    curves.draw_effectivity(series, figure.add_subplot())
    caption = "It levels off once the estimator follows the error."
    return Picture("effectivity", "Effectivity", caption, figure)


def _times(seconds: Mapping[str, float]) -> Picture:
    figure = new_figure(CURVE_WIDTH, CURVE_HEIGHT)
    curves.draw_times(seconds, figure.add_subplot())
    caption = "Wall time, which includes any compiling of kernels."
    return Picture("times", "Time per phase", caption, figure)
