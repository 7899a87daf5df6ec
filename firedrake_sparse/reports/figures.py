"""The figures of a report: which there are, their layout and their captions."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from ..common.errors import InputError
from ..geometry.arrays import normals_of
from ..inputs.expressions import COORDINATES
from ..storage.snapshot import read_snapshot
from . import comparisons, curves, painters
from .actuators import draw_actuators
from .records import Series, Sweep
from .scene import Scene, View
from .style import PLAIN, new_figure, shortened
from .support import draw_support
from .surfaces import draw_along_outline

_MOST_CONTROLS = 12


@dataclass(frozen=True)
class Picture:
    """`stem` names its files, and must be in `storage.directory.FIGURES`. The page is in order of `section`."""

    stem: str
    title: str
    caption: str
    figure: Figure
    section: Literal["answer", "outcome", "control", "convergence"] = "convergence"


def field_pictures(scene: Scene) -> Iterator[Picture]:
    if scene.mesh.dim == 2:
        views, where = [View(scene, scene.plane(), 560)], ""
    else:
        views = [View(scene, scene.plane(name), 360) for name in COORDINATES]
        where = " The slices pass through the point of the control region where |p| is largest."
    kinks = (
        " Its kinks are drawn where they lie, inside the cells."
        if scene.scheme == "variational"
        else ""
    )
    seen = (
        " The side is seen along the axes that it faces."
        if scene.acts_on_boundary and where
        else where
    )
    crosses = " Crosses are sensors." if scene.findings and scene.findings["sensors"] else ""
    caption = f"White is exactly zero, and grey is outside the domain.{kinks}{seen}{crosses}"
    if scene.findings:
        slope = views[0].sides[1] / views[0].sides[0] if scene.mesh.dim == 2 else 0.8
        draw_actuators(
            scene, (figure := new_figure(6.4, np.clip(5.2 * slope + 0.8, 2.8, 5.2))).add_subplot()
        )
        yield Picture(
            "actuators", "Actuators", f"Red adds and blue takes away.{crosses}", figure, "answer"
        )
    # The slices through the control may miss what is observed.
    observed = (
        views
        if scene.mesh.dim == 2
        else [View(scene, plane, 360) for plane in scene.observed_planes()]
    )
    yield _state(scene, observed)
    if figure_of_misfit := _misfit(scene, observed):
        yield Picture(
            "misfit",
            "Misfit",
            "The state less the target, where it is observed.",
            figure_of_misfit,
            "outcome",
        )
    acting = _facing(scene, views, "control_boundary") if scene.acts_on_boundary else views
    yield Picture("control", "Control", caption, _fields(acting, painters.control), "control")
    if scene.mesh.dim == 3:
        draw_support(scene, (figure := new_figure(6, 5.4)).add_subplot(projection="3d"))
        sampled = "." if scene.acts_on_boundary else ", sampled on a grid of small boxes."
        yield Picture(
            "support", "Support of the control", f"Where u ≠ 0{sampled}", figure, "control"
        )
    if not scene.acts_on_boundary:
        caption = "Where the control is zero, free, or at a bound."
        yield Picture("sets", "Active sets", caption, _fields(views, painters.sets), "control")
    elif scene.mesh.dim == 2:
        draw_along_outline(scene, (figure := new_figure(6.2, 3.6)).add_subplot())
        yield Picture(
            "outline", "Control along the boundary", "Against arc length.", figure, "control"
        )
    caption = "The adjoint determines the control, which is as near to zero as its bounds allow where |p| ≤ β."
    yield Picture("adjoint", "Adjoint", caption, _fields(views, painters.adjoint), "control")
    yield Picture(
        "mesh", "Mesh", f"{len(scene.mesh.cells):,} cells.", _fields(views, painters.mesh)
    )
    caption = "The indicators that cells are marked by."
    yield Picture("indicator", "Error indicators", caption, _fields(views, painters.indicator))


def _state(scene: Scene, views: Sequence[View]) -> Picture:
    if not scene.observes_volume:
        return Picture("state", "State", "", _fields(views, painters.state), "outcome")
    spans = np.array([scene.span("state"), scene.span("target")])
    both = spans.min(), spans.max()
    # One scale, unless it would flatten a field that varies. A constant needs no scale of its own.
    own = [painters.palette(*span)[1] for span in spans if np.ptp(span) > 1e-6 * np.ptp(both)]
    shared = all(_width(painters.palette(*both)[1]) <= 4 * _width(norm) for norm in own)
    caption = (
        "Both have the same colour scale."
        if shared
        else "They differ in size, so each has its own colour scale."
    )
    caption += (
        " The target is shown where it is observed." if "observation_region" in scene.fields else ""
    )
    figure = _fields(views, painters.state, painters.target, span=both if shared else None)
    return Picture("state", "State and target", caption, figure, "outcome")


def _misfit(scene: Scene, views: Sequence[View]) -> Figure | None:
    if not scene.observes_volume and "observation_boundary" in scene.fields:
        views = _facing(scene, views, "observation_boundary")
    paints = [painters.misfit] * scene.observes_volume
    paints += [painters.boundary_misfit] * ("observation_boundary" in scene.fields)
    return _fields(views, *paints) if paints else None


def _facing(scene: Scene, views: Sequence[View], side: str) -> Sequence[View]:
    """Those that see the side as more than a line."""
    if scene.mesh.dim == 2:
        return views
    areas = np.abs(normals_of(scene.mesh.points[scene.facets(side).vertices])).sum(axis=0)
    return [view for view in views if areas[view.plane.normal] > 0.02 * areas.max()]


def _width(norm: Normalize) -> float:
    return float(np.ptp(norm.inverse(np.array([0.0, 1.0]))))


def _fields(
    views: Sequence[View], *paints: painters.Painter, span: tuple[float, float] | None = None
) -> Figure:
    """A field's slices stand in a row. So do the fields of a 2D mesh, unless it is wide."""
    slopes = [view.sides[1] / view.sides[0] for view in views]
    slope = max(slopes)
    rows = len(paints) if len(views) > 1 or slope < 0.5 else 1
    columns = len(paints) * len(views) // rows
    width, height = _panel(slope, 4.4 if len(views) == 1 else 2.8)
    margin = 1.9 * columns if len(views) == 1 else 3.4
    # Compressing shrinks all panels and the colour bar to the flattest panel, so it suits only those that are alike.
    compress = min(slopes) >= max(0.5, 0.8 * slope)
    figure = new_figure(columns * width + margin, rows * (height + 0.85), compress)
    panels = figure.subplots(rows, columns, squeeze=False).reshape(len(paints), len(views))
    for paint, row in zip(paints, panels, strict=True):
        scales = [paint(view, axes) for view, axes in zip(views, row, strict=True)]
        for scale in scales:
            if scale and span:
                colours, norm = painters.palette(*span)
                scale.image.set(cmap=colours, norm=norm)
        if scales[0]:
            scales[0].show(list(row))
    return figure


def _panel(slope: float, side: float) -> tuple[float, float]:
    return (side, max(side * slope, 1.8)) if slope <= 1 else (max(side / slope, 1.8), side)


def history_pictures(series: Series, seconds: Mapping[str, float]) -> Iterator[Picture]:
    if quantities := [quantity for quantity in curves.QUANTITIES if series.has(quantity)]:
        figure = new_figure(6.2 * len(quantities), 4.2)
        for quantity, axes in zip(
            quantities, figure.subplots(1, len(quantities), squeeze=False)[0], strict=True
        ):
            curves.draw_convergence(series, quantity, axes)
        caption = "The total and its parts, none of them squared. A grey line has the scheme's optimal slope."
        yield Picture("convergence", "Convergence", caption, figure)
    if series.has("effectivity"):
        curves.draw_effectivity(series, (figure := new_figure(6.2, 3.6)).add_subplot())
        yield Picture(
            "effectivity",
            "Effectivity",
            "It levels off once the estimator follows the error.",
            figure,
        )
    if seconds:
        curves.draw_times(seconds, (figure := new_figure(6.2, 3.6)).add_subplot())
        yield Picture(
            "times", "Time per phase", "Wall time, which includes any compiling of kernels.", figure
        )


def sweep_pictures(sweep: Sweep, notes: list[str]) -> Iterator[Picture]:
    """Adds to `notes` what it cannot draw."""
    if sweep.finished:
        key, figure = comparisons.swept_key(sweep), new_figure(12.4, 3.8)
        for quantity, axes in zip(
            comparisons.TRADEOFFS, panels := figure.subplots(1, 3), strict=True
        ):
            comparisons.draw_tradeoff(sweep, quantity, key, axes, legend=axes is panels[-1])
        caption = f"The last level of each finished case, against {key}."
        if len(sweep.keys) > 1:
            caption += " Each combination of the other keys has a curve."
        if key == "problem.budget":
            comparisons.draw_against_power(
                sweep, key, (power := new_figure(6.6, 4.2)).add_subplot()
            )
            yield Picture(
                "power",
                "Misfit against power",
                "The power that each case spends.",
                power,
                "outcome",
            )
        yield Picture("tradeoff", "Trade-off", caption, figure, "outcome")
        yield from _controls(sweep, notes)
    else:
        notes.append("No case has finished, so there is no trade-off to draw.")
    if quantities := [
        name for name in curves.QUANTITIES if any(case.series.has(name) for case in sweep.cases)
    ]:
        figure = new_figure(9.5, 4.2 * len(quantities))
        for quantity, axes in zip(
            quantities, figure.subplots(len(quantities), squeeze=False)[:, 0], strict=True
        ):
            comparisons.draw_overlay(sweep, quantity, axes)
        yield Picture(
            "convergence",
            "Convergence",
            "A curve for each case. Grey lines have optimal slopes.",
            figure,
        )


def _controls(sweep: Sweep, notes: list[str]) -> Iterator[Picture]:
    groups = list(comparisons.curve_groups(sweep, comparisons.swept_key(sweep)).values())
    longest = max(map(len, groups))
    if len(sweep.finished) > _MOST_CONTROLS:
        # Whole curves of the trade-off, so that neighbours differ in one key.
        groups = comparisons.spread(groups, max(_MOST_CONTROLS // longest, 2))
        groups = [comparisons.spread(group, _MOST_CONTROLS // len(groups)) for group in groups]
    cases, longest = [case for group in groups for case in group], max(map(len, groups))
    columns = longest if 3 <= longest <= 6 else min(len(cases), 4)
    rows = math.ceil(len(cases) / columns)
    figure = new_figure(2.9 * columns + 1, (2.7 + 0.17 * len(sweep.keys)) * rows, compress=False)
    drawn: list[tuple[Axes, painters.Scale, float]] = []
    for case in cases:
        # One mesh is in memory at a time.
        try:
            scene = Scene.stored(read_snapshot(case.directory))
        except InputError as error:
            notes.append(f"The control of {case.label} is not drawn. {error}")
            continue
        view, axes = (
            View(scene, scene.plane(), 300),
            figure.add_subplot(rows, columns, len(drawn) + 1),
        )
        drawn.append((axes, painters.control(view, axes), scene.peak("control")))
        lines = [
            shortened(comparisons.label({key: value}), 30) for key, value in case.values.items()
        ]
        axes.set_title("\n".join(filter(None, [*lines, view.place])), fontsize="medium", **PLAIN)
    if not drawn:
        return
    peaks = np.array([peak for _, _, peak in drawn if peak] or [1.0])
    if shared := peaks.max() <= 20 * peaks.min():
        for _, scale, _ in drawn:
            scale.image.set_clim(-peaks.max(), peaks.max())
        painters.Scale(drawn[0][1].image, "control u (white: u = 0)").show(
            [axes for axes, _, _ in drawn]
        )
    else:
        figure.set_figwidth(3.7 * columns)
        for axes, scale, _ in drawn:
            scale.show([axes])
    caption = f"{len(drawn)} of {len(sweep.finished)} finished case(s), "
    caption += "on one colour scale." if shared else "each on its own colour scale."
    yield Picture("controls", "Controls", caption, figure, "control")
