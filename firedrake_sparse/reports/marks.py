"""The points that pictures name: the hottest, the worst, the probes and the sensors."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..inputs.scope import scope_of
from ..inputs.values import as_number
from ..storage.summary import Extreme, Margin, Misfit
from .labels import Labels
from .style import MOST_NUMBERED, SENSOR_LOOK

# A mark's text stands this many typographic points to the side of it.
_ASIDE = 10


@dataclass(frozen=True)
class Mark:
    """A point whose short `name` stands `rise` typographic points above it.

    Its `detail` would cover the part, and is given below the picture.
    """

    name: str
    detail: str
    point: Sequence[float]
    colour: str
    rise: float


def marks_of(
    labels: Labels, highest: Extreme | None, misfits: Sequence[Misfit], tables: Mapping[str, Any]
) -> Iterator[Mark]:
    """Yield the marks of a finished run. The first two may coincide, so their texts go apart."""
    if highest:
        value = labels.state_text(f"{highest['value']:.5g}")
        yield Mark(
            labels.highest_name, value + _when(highest, labels), highest["at"], "#b2182b", rise=18
        )
    extremes = [each for misfit in misfits for each in (misfit.lowest, misfit.highest) if each]
    if extremes:
        worst = max(extremes, key=lambda extreme: abs(extreme["value"]))
        value = labels.state_text(f"{worst['value']:+.3g}")
        yield Mark(
            "worst", f"misfit {value}{_when(worst, labels)}", worst["at"], "#1c1c1c", rise=-18
        )
    for index, (name, point) in enumerate(list(probe_places(tables).items())[:MOST_NUMBERED]):
        yield Mark(f"P{index + 1}", name, point, "#2d7d46", rise=10)


def marks_of_limits(labels: Labels, margins: Sequence[Margin]) -> Iterator[Mark]:
    """Yield the worst place of each limit that is not met."""
    for margin in margins[:MOST_NUMBERED]:
        if not margin["met"]:
            excess = labels.state_text(f"{-margin['margin']:.3g}") + _when(margin, labels)
            yield Mark(
                margin["name"], f"limit passed by {excess}", margin["at"], "#d95f02", rise=-10
            )


def _when(figure: Extreme | Margin, labels: Labels) -> str:
    return f" at {labels.time_text(figure['time'])}" if "time" in figure else ""


def key_to(marks: Sequence[Mark]) -> str:
    """Return what the marks stand for, as a sentence."""
    entries = ", ".join(f"{mark.name} ({mark.detail})" for mark in marks)
    return f"Marked points: {entries}." if marks else ""


def probe_places(tables: Mapping[str, Any]) -> dict[str, list[float]]:
    """Return the point of each probe in a resolved problem file."""
    places = {}
    for name, point in tables.get("probes", {}).items():
        scope = scope_of(tables.get("parameters"), tables.get("data"), "time" in tables)
        places[name] = [as_number(entry, f"probes.{name}", scope) for entry in point]
    return places


def sensor_name(index: int) -> str:
    """Return the name of the sensor with this index. A bare number is an actuator's."""
    return f"S{index + 1}"


def draw_marks(axes: Axes, marks: Sequence[Mark], places: np.ndarray) -> None:
    """Draw the marks at these places of the Axes. Their texts lean towards the middle."""
    middle = np.mean(axes.get_xlim())
    for mark, (x, y) in zip(marks, places, strict=True):
        is_left = x < middle
        axes.scatter(x, y, s=30, c=mark.colour, edgecolors="white", zorder=8, clip_on=False)
        axes.annotate(
            mark.name,
            xy=(x, y),
            xytext=(_ASIDE if is_left else -_ASIDE, mark.rise),
            textcoords="offset points",
            ha="left" if is_left else "right",
            va="center",
            zorder=9,
            annotation_clip=False,
            bbox={"boxstyle": "round,pad=0.2", "facecolor": "white", "edgecolor": mark.colour},
            arrowprops={"arrowstyle": "-", "shrinkA": 0, "relpos": (0 if is_left else 1, 0.5)},
        )


def draw_sensors(axes: Axes, places: np.ndarray) -> None:
    """Draw the sensors as crosses, and name the first ones."""
    if len(places):
        axes.scatter(*places.T, **SENSOR_LOOK, zorder=5, clip_on=False)
    for index, (x, y) in enumerate(places[:MOST_NUMBERED]):
        axes.annotate(
            sensor_name(index),
            xy=(x, y),
            xytext=(4, -4),
            textcoords="offset points",
            va="top",
            style="italic",
            zorder=6,
            annotation_clip=False,
        )
