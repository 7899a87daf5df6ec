"""The pictures of a sweep: which there are, their layout and their captions."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..common.errors import InputError
from ..inputs.cases import label
from ..storage.snapshot import read_snapshot
from . import comparisons, curves, painters
from .figures import CONVERGENCE_HEIGHT, Picture
from .records import StoredCase, Sweep
from .scene import Scene, View
from .style import PLAIN, new_figure, shortened

# More controls than this would be too small to compare, and slow to read from their checkpoints.
_MOST_CONTROLS = 12
# Along the longer side of each.
_PIXELS = 300
# The inches that a control takes: across, across with a colour bar of its own, and up.
_CONTROL_WIDTH = 2.9
_CONTROL_WIDTH_WITH_BAR = 3.7
_CONTROL_HEIGHT = 2.7
_TITLE_LINE_HEIGHT = 0.17
# Controls share a colour scale if their peaks are within this factor. A weaker one would not show.
_MOST_PEAK_RATIO = 20


@dataclass(frozen=True)
class _DrawnControl:
    axes: Axes
    scale: painters.Scale
    peak: float


def sweep_pictures(sweep: Sweep, notes: list[str]) -> Iterator[Picture]:
    """Draw a sweep's pictures, and add to `notes` what cannot be drawn."""
    if sweep.finished:
        key = comparisons.swept_key(sweep)
        if key == "problem.budget":
            yield _power(sweep, key)
        yield _tradeoff(sweep, key)
        controls = _controls(sweep, key, notes)
        if controls:
            yield controls
    else:
        notes.append("No case has finished, so there is no trade-off to draw.")
    quantities = [
        name for name in curves.QUANTITIES if any(case.series.has(name) for case in sweep.cases)
    ]
    if quantities:
        yield _convergence(sweep, quantities)


def _power(sweep: Sweep, key: str) -> Picture:
    figure = new_figure(6.6, 4.2)
    comparisons.draw_against_power(sweep, key, figure.add_subplot())
    caption = "The power that each case spends."
    return Picture("power", "Misfit against power", caption, figure, "outcome")


def _tradeoff(sweep: Sweep, key: str) -> Picture:
    figure = new_figure(12.4, 3.8)
    panels = figure.subplots(1, len(comparisons.TRADEOFFS))
    for quantity, axes in zip(comparisons.TRADEOFFS, panels, strict=True):
        comparisons.draw_tradeoff(sweep, quantity, key, axes, legend=axes is panels[-1])
    caption = f"The last level of each finished case, against {key}."
    if len(sweep.keys) > 1:
        caption += " Each combination of the other keys has a curve."
    return Picture("tradeoff", "Trade-off", caption, figure, "outcome")


def _convergence(sweep: Sweep, quantities: list[str]) -> Picture:
    figure = new_figure(9.5, CONVERGENCE_HEIGHT * len(quantities))
    panels = figure.subplots(len(quantities), squeeze=False).ravel()
    for quantity, axes in zip(quantities, panels, strict=True):
        comparisons.draw_overlay(sweep, quantity, axes)
    caption = "A curve for each case. Grey lines have optimal slopes."
    return Picture("convergence", "Convergence", caption, figure)


def _controls(sweep: Sweep, key: str, notes: list[str]) -> Picture | None:
    """Draw the controls of some cases side by side. Return None if none can be read."""
    groups = _chosen_groups(sweep, key)
    cases = [case for group in groups for case in group]
    # A row holds one curve of the trade-off, if that is of a fitting length.
    longest = max(map(len, groups))
    columns = longest if 3 <= longest <= 6 else min(len(cases), 4)
    rows = math.ceil(len(cases) / columns)
    height = _CONTROL_HEIGHT + _TITLE_LINE_HEIGHT * len(sweep.keys)
    figure = new_figure(_CONTROL_WIDTH * columns + 1, height * rows, compress=False)
    drawn: list[_DrawnControl] = []
    for case in cases:
        # One mesh is in memory at a time.
        try:
            scene = Scene.stored(read_snapshot(case.directory))
        except InputError as error:
            notes.append(f"The control of {case.label} is not drawn. {error}")
            continue
        axes = figure.add_subplot(rows, columns, len(drawn) + 1)
        drawn.append(_draw_control(case, scene, axes))
    if not drawn:
        return None
    scales = _add_colour_bars(figure, drawn, columns)
    caption = f"{len(drawn)} of {len(sweep.finished)} finished case(s), {scales}."
    return Picture("controls", "Controls", caption, figure, "control")


def _chosen_groups(sweep: Sweep, key: str) -> list[list[StoredCase]]:
    """Choose the cases to draw, by curves of the trade-off, so that neighbours differ in `key`."""
    groups = list(comparisons.curve_groups(sweep, key).values())
    if len(sweep.finished) <= _MOST_CONTROLS:
        return groups
    longest = max(map(len, groups))
    groups = comparisons.spread(groups, max(_MOST_CONTROLS // longest, 2))
    return [comparisons.spread(group, _MOST_CONTROLS // len(groups)) for group in groups]


def _draw_control(case: StoredCase, scene: Scene, axes: Axes) -> _DrawnControl:
    view = View(scene, scene.plane(), _PIXELS)
    scale = painters.control(view, axes)
    lines = [shortened(label({key: value}), length=30) for key, value in case.values.items()]
    if view.place:
        lines.append(view.place)
    axes.set_title("\n".join(lines), fontsize="medium", **PLAIN)
    return _DrawnControl(axes, scale, scene.peak("control"))


def _add_colour_bars(figure: Figure, drawn: list[_DrawnControl], columns: int) -> str:
    """Add one colour bar for all controls, or one for each. Return the caption's words for it."""
    peaks = [control.peak for control in drawn if control.peak] or [1.0]
    if max(peaks) > _MOST_PEAK_RATIO * min(peaks):
        figure.set_figwidth(_CONTROL_WIDTH_WITH_BAR * columns)
        for control in drawn:
            control.scale.show([control.axes])
        return "each on its own colour scale"
    for control in drawn:
        control.scale.image.set_clim(-max(peaks), max(peaks))
    shared = painters.Scale(drawn[0].scale.image, "control u (white: u = 0)")
    shared.show([control.axes for control in drawn])
    return "on one colour scale"
