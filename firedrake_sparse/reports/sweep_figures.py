"""The pictures of a sweep: which there are, their layout and their captions."""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..common.errors import InputError
from ..inputs.cases import label
from ..inputs.units import with_unit
from ..storage.snapshot import read_snapshot
from . import comparisons, curves, painters
from .case_figures import shown_figures, shown_misfit
from .colours import Palette, of_control, of_field
from .figures import CONVERGENCE_HEIGHT, CURVE_HEIGHT, CURVE_WIDTH, Picture
from .records import StoredCase, Sweep
from .scene import Scene, View
from .style import PLAIN, new_figure, shortened
from .surface_state import draw_surface_state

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
# States share one if it is at most this many times wider than the narrowest one's range.
_MOST_RANGE_RATIO = 8
# The table has the figures that do not fit into so many panels.
_MOST_CURVE_PANELS = 9
# The inches that a panel of curves takes, and a letter of its legend.
_CURVE_PANEL_WIDTH = 4.1
_LETTER_WIDTH = 0.07


@dataclass(frozen=True)
class _DrawnCase:
    axes: Axes
    scale: painters.Scale
    low: float
    high: float


def sweep_pictures(sweep: Sweep, notes: list[str]) -> Iterator[Picture]:
    """Draw a sweep's pictures, and add to `notes` what cannot be drawn."""
    if sweep.finished:
        key = comparisons.swept_key(sweep)
        if key == "problem.budget" and sweep.trades_misfit:
            yield _power(sweep, key)
        yield _tradeoff(sweep, key)
        gallery = _gallery(sweep, key, notes)
        if gallery:
            yield gallery
    else:
        notes.append("No case has finished, so there is no trade-off to draw.")
    quantities = [
        name for name in curves.QUANTITIES if any(case.series.has(name) for case in sweep.cases)
    ]
    if quantities:
        yield _convergence(sweep, quantities)


def _power(sweep: Sweep, key: str) -> Picture:
    figure = new_figure(CURVE_WIDTH + _legend_width(sweep, key), CURVE_HEIGHT)
    comparisons.draw_against_power(sweep, key, figure.add_subplot())
    caption = "The power that each case spends."
    return Picture("power", "Misfit against power", caption, figure, "outcome")


def _tradeoff(sweep: Sweep, key: str) -> Picture:
    title = "Trade-off"
    quantities = [shown_misfit(sweep), "control_l1", "support"]
    if not sweep.trades_misfit:
        title = "Results"
        quantities = [name for name in shown_figures(sweep) if name != "worst"][:_MOST_CURVE_PANELS]
    columns = 2 if len(quantities) in (2, 4) else 3
    rows = math.ceil(len(quantities) / columns)
    width = _CURVE_PANEL_WIDTH * columns + _legend_width(sweep, key)
    figure = new_figure(width, CURVE_HEIGHT * rows)
    for number, quantity in enumerate(quantities, start=1):
        axes = figure.add_subplot(rows, columns, number)
        comparisons.draw_tradeoff(sweep, quantity, key, axes, legend=number == columns)
    caption = f"The last level of each finished case, against {key}."
    if len(sweep.keys) > 1:
        caption += " Each combination of the other keys has a curve."
    return Picture("tradeoff", title, caption, figure, "outcome")


def _legend_width(sweep: Sweep, key: str) -> float:
    """Return the inches that the names of the curves take."""
    names = comparisons.curve_groups(sweep, key)
    return _width_of(names) if len(names) > 1 else 0


def _width_of(names: Collection[str]) -> float:
    if len(names) > comparisons.MOST_NAMED:
        return 0
    return _LETTER_WIDTH * max(len(shortened(name)) for name in names)


def _convergence(sweep: Sweep, quantities: list[str]) -> Picture:
    width = CURVE_WIDTH + _width_of([case.label for case in sweep.cases])
    figure = new_figure(width, CONVERGENCE_HEIGHT * len(quantities))
    panels = figure.subplots(len(quantities), squeeze=False).ravel()
    for quantity, axes in zip(quantities, panels, strict=True):
        comparisons.draw_overlay(sweep, quantity, axes)
    caption = "A curve for each case."
    if not sweep.is_simulation:
        caption += " Grey lines have optimal slopes."
    return Picture("convergence", "Convergence", caption, figure)


def _gallery(sweep: Sweep, key: str, notes: list[str]) -> Picture | None:
    """Draw some cases' controls side by side, or simulations' states. None if none can be read."""
    name = sweep.labels.state_name if sweep.is_simulation else "control"
    groups = _chosen_groups(sweep, key)
    cases = [case for group in groups for case in group]
    # A row holds one curve of the trade-off, if that is of a fitting length.
    longest = max(map(len, groups))
    columns = longest if 3 <= longest <= 6 else min(len(cases), 4)
    rows = math.ceil(len(cases) / columns)
    height = _CONTROL_HEIGHT + _TITLE_LINE_HEIGHT * len(sweep.keys)
    figure = new_figure(_CONTROL_WIDTH * columns + 1, height * rows, compress=False)
    drawn: list[_DrawnCase] = []
    for case in cases:
        # One mesh is in memory at a time.
        try:
            scene = Scene.stored(read_snapshot(case.directory))
        except InputError as error:
            notes.append(f"The {name} of {case.label} is not drawn. {error}")
            continue
        axes = figure.add_subplot(rows, columns, len(drawn) + 1)
        drawn.append(_draw_case(case, scene, axes))
    if not drawn:
        return None
    scales = _add_colour_bars(figure, drawn, columns, _shared_palette(sweep, drawn))
    caption = f"{len(drawn)} of {len(sweep.finished)} finished case(s), {scales}."
    if sweep.is_simulation:
        return Picture("states", f"{name.capitalize()}s", caption, figure, "outcome")
    return Picture("controls", "Controls", f"{caption} White is exactly zero.", figure, "outcome")


def _chosen_groups(sweep: Sweep, key: str) -> list[list[StoredCase]]:
    """Choose the cases to draw, by curves of the trade-off, so that neighbours differ in `key`."""
    groups = list(comparisons.curve_groups(sweep, key).values())
    if len(sweep.finished) <= _MOST_CONTROLS:
        return groups
    longest = max(map(len, groups))
    groups = comparisons.spread(groups, max(_MOST_CONTROLS // longest, 2))
    return [comparisons.spread(group, _MOST_CONTROLS // len(groups)) for group in groups]


def _draw_case(case: StoredCase, scene: Scene, axes: Axes) -> _DrawnCase:
    if not scene.is_simulation:
        scale = painters.control(View(scene, scene.control_plane(), _PIXELS), axes)
        span = scene.span("control")
    elif scene.mesh.dim == 2:
        scale = painters.state(View(scene, scene.plane(), _PIXELS), axes)
        span = scene.span("state")
    else:
        scale = draw_surface_state(scene, axes, _PIXELS)
        span = scene.surface_span
    lines = []
    for key, value in case.values.items():
        setting = shortened(label({key: value}), length=30)
        lines.append(with_unit(setting, scene.labels.of_key(key)))
    # The painter has named the slice, or the face.
    lines += axes.get_title().splitlines()
    axes.set_title("\n".join(lines), fontsize="medium", **PLAIN)
    return _DrawnCase(axes, scale, *span)


def _shared_palette(sweep: Sweep, drawn: list[_DrawnCase]) -> Palette | None:
    """Return one colour scale for all cases, or None if it would hide one, or mix units."""
    low = min(case.low for case in drawn)
    high = max(case.high for case in drawn)
    if len({case.series.labels for case in sweep.finished}) > 1:
        return None
    if sweep.is_simulation:
        narrowest = min(case.high - case.low for case in drawn)
        palette = of_field(low, high, sweep.labels.units.is_temperature)
        return palette if high - low <= _MOST_RANGE_RATIO * narrowest else None
    peaks = [max(-case.low, case.high) for case in drawn if case.low or case.high] or [1.0]
    return of_control(low, high) if max(peaks) <= _MOST_PEAK_RATIO * min(peaks) else None


def _add_colour_bars(
    figure: Figure, drawn: list[_DrawnCase], columns: int, shared: Palette | None
) -> str:
    """Add a colour bar for each row of cases, or for each case. Return the caption's words."""
    if shared is None:
        figure.set_figwidth(_CONTROL_WIDTH_WITH_BAR * columns)
        for case in drawn:
            case.scale.show([case.axes])
        return "each on its own colour scale"
    for case in drawn:
        case.scale.recolour(shared)
    # A control that is zero everywhere says so on its bar, which is not true of the others.
    strongest = max(drawn, key=lambda case: case.high - case.low)
    for start in range(0, len(drawn), columns):
        strongest.scale.show([case.axes for case in drawn[start : start + columns]])
    return "on one colour scale"
