"""A run's convergence, effectivity and times."""

from collections.abc import Iterable, Mapping
from fractions import Fraction

import numpy as np
from matplotlib.axes import Axes

from ..inputs.options import PARTS
from ..inputs.schemes import SCHEMES
from .records import Series
from .style import BLUE, MARKERS, PLAIN, legend_beside, log_ticks, say_empty

QUANTITIES = ("estimator", "error")


def draw_convergence(series: Series, quantity: str, axes: Axes) -> None:
    """The estimator or the error, with its parts."""
    if (total := series.points(quantity))[0]:
        axes.plot(*total, color="k", marker="o", markersize=4, linewidth=2, label="total")
    for number, part in enumerate(PARTS):
        if (points := series.points(f"{quantity}_{part}"))[0]:
            axes.plot(
                *points,
                color=f"C{number}",
                marker=MARKERS[number + 1],
                markersize=3,
                linewidth=1,
                label=part,
            )
    finish_convergence([series], quantity, axes)


def finish_convergence(runs: Iterable[Series], quantity: str, axes: Axes) -> None:
    """Add the scales, the labels, the legend, and a line above the curves for each optimal slope."""
    curves: dict[Fraction, list[np.ndarray]] = {}
    for series in runs:
        if (
            series.dim
            and series.scheme in SCHEMES
            and len(set((points := series.points(quantity))[0])) > 1
        ):
            curves.setdefault(Fraction(SCHEMES[series.scheme].order, series.dim), []).append(
                np.array(points, float)
            )
    for (rate, points_of_runs), dashes in zip(
        sorted(curves.items()), ("--", ":", "-."), strict=False
    ):
        ndof, values = np.concatenate(points_of_runs, axis=1)
        ends = np.array([np.sqrt(ndof.min() * ndof.max()), ndof.max()])
        height = 1.5 * (values * ndof ** float(rate))[ndof >= ends[0]].max()
        axes.plot(
            ends,
            height / ends ** float(rate),
            color="0.4",
            linestyle=dashes,
            label=f"slope −{rate}",
        )
    axes.set(xlabel="Ndof", ylabel=quantity)
    if not axes.lines:
        say_empty(axes, f"no level has a positive {quantity}")
        return
    axes.set(xscale="log", yscale="log")
    log_ticks(axes.xaxis)
    log_ticks(axes.yaxis)
    axes.grid(color="0.9")
    if axes.get_legend_handles_labels()[0]:
        legend_beside(axes)


def draw_effectivity(series: Series, axes: Axes) -> None:
    ndof, values = series.points("effectivity")
    axes.set(xlabel="Ndof", ylabel="effectivity (estimator / error)")
    if not ndof:
        say_empty(axes, "no level has an effectivity")
        return
    axes.plot(ndof, values, marker="o", markersize=4)
    axes.update_datalim([(ndof[0], 0)])
    axes.set_xscale("log")
    log_ticks(axes.xaxis)
    axes.grid(color="0.9")


def draw_times(seconds: Mapping[str, float], axes: Axes) -> None:
    phases = sorted(seconds, key=lambda phase: seconds[phase])
    bars = axes.barh(range(len(phases)), [seconds[phase] for phase in phases], color=BLUE)
    axes.set_yticks(range(len(phases)), [phase.replace("_", " ") for phase in phases], **PLAIN)
    axes.bar_label(bars, fmt="{:,.2f}", padding=3, fontsize="small")
    axes.margins(x=0.18)
    axes.set(xlabel="seconds, over all levels", ylabel="phase")
