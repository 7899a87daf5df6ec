"""A sweep's cases against each other."""

import math
from typing import Any, TypeVar, cast

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from ..common.errors import InputError, require_choice
from ..inputs.cases import label
from ..inputs.units import heading
from ..inputs.values import Value
from .case_figures import case_figures, shown_misfit
from .curves import finish_convergence
from .records import StoredCase, Sweep
from .style import MARKERS, PLAIN, legend_beside, log_ticks, say_empty, set_titles, shortened

Item = TypeVar("Item")

# With more curves than this, a legend helps nobody.
MOST_NAMED = 12
_UNNAMED_LOOK: dict[str, Any] = {"color": "C0", "alpha": 0.4, "marker": "."}
# Values that span this factor are drawn on a logarithmic axis.
_WIDE_RANGE = 30


def swept_key(sweep: Sweep) -> str:
    """Choose the key to draw against.

    Among the keys that vary, this is β or the budget, or else α, or else the first numeric key.
    """
    varying = [key for key in sweep.keys if len(_distinct(sweep, key)) > 1]
    keys = varying or sweep.keys
    for preferred in (("problem.beta", "problem.budget"), ("problem.alpha",)):
        keys = [key for key in keys if key in preferred] or keys
    numeric = [key for key in keys if _is_numeric(sweep, key)]
    return (numeric or keys)[0]


def spread(items: list[Item], count: int) -> list[Item]:
    """Return at most `count` of the items, evenly spaced from the first to the last."""
    if len(items) <= count:
        return items
    last = len(items) - 1
    return [items[round(step * last / (count - 1))] for step in range(count)]


def curve_groups(sweep: Sweep, key: str) -> dict[str, list[StoredCase]]:
    """Group the finished cases that differ only in `key`, under the label of their other keys."""
    groups: dict[str, list[StoredCase]] = {}
    for case in sweep.finished:
        others = {name: value for name, value in case.values.items() if name != key}
        groups.setdefault(label(others), []).append(case)
    return groups


def draw_overlay(sweep: Sweep, quantity: str, axes: Axes) -> None:
    """Draw each case's estimator or error against Ndof."""
    cases = [case for case in sweep.cases if _has_curve(case, quantity)]
    if len(cases) <= MOST_NAMED:
        for number, case in enumerate(cases):
            axes.plot(*case.series.points(quantity), **_look(number), label=shortened(case.label))
    else:
        _draw_coloured_by_key(sweep, cases, quantity, axes)
    finish_convergence([case.series for case in cases], quantity, axes)


def _has_curve(case: StoredCase, quantity: str) -> bool:
    _, values = case.series.points(quantity)
    return bool(values)


def _draw_coloured_by_key(sweep: Sweep, cases: list[StoredCase], quantity: str, axes: Axes) -> None:
    """Draw many curves, with a colour bar for the swept key in place of a legend."""
    key = swept_key(sweep)
    values = _distinct(sweep, key)
    colours = colormaps["viridis"].resampled(len(values))
    for case in cases:
        ndofs, figures = case.series.points(quantity)
        colour = colours(values.index(case.values[key]))
        axes.plot(ndofs, figures, color=colour, linewidth=0.8, marker=".", markersize=2)
    scale = ScalarMappable(Normalize(-0.5, len(values) - 0.5), colours)
    bar = axes.figure.colorbar(scale, ax=axes, location="top", aspect=50)
    ticks, names = _named_ticks(values, count=5, length=14)
    bar.set_ticks(ticks, labels=names, **PLAIN)
    bar.set_label(_key_title(sweep, key), **PLAIN)


def draw_tradeoff(sweep: Sweep, quantity: str, key: str, axes: Axes, legend: bool = True) -> None:
    """Draw a figure of each finished case against `key`, with a curve for each other setting."""
    known = case_figures(sweep)
    require_choice("quantity", quantity, known)
    require_choice("against", key, sweep.keys)
    tradeoff = known[quantity]
    values = _distinct(sweep, key)
    is_numeric = _is_numeric(sweep, key)
    groups = curve_groups(sweep, key)
    for number, (name, cases) in enumerate(groups.items()):
        places: list[Any] = [case.values[key] for case in cases]
        if not is_numeric:
            places = [values.index(value) for value in places]
        figures = [tradeoff.of(case) for case in cases]
        look = _look(number) if len(groups) <= MOST_NAMED else _UNNAMED_LOOK
        line = {"linestyle": "-" if is_numeric else ""}
        _draw_sorted(axes, places, figures, name, look | line)
    if is_numeric:
        _choose_scale(axes, values)
    else:
        ticks, names = _named_ticks(values, count=8, length=20)
        axes.set_xticks(ticks, names, rotation=30, ha="right", **PLAIN)
    set_titles(axes, _key_title(sweep, key), shortened(tradeoff.title))
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.grid(color="0.9")
    if not groups:
        say_empty(axes, "no case has finished")
    elif legend and 1 < len(groups) <= MOST_NAMED:
        legend_beside(axes)


def _key_title(sweep: Sweep, key: str) -> str:
    return heading(shortened(key), sweep.labels.of_key(key))


def _choose_scale(axes: Axes, values: list[float]) -> None:
    """Make the x axis logarithmic if its sorted values span a wide range, and none is negative."""
    positive = [value for value in values if value > 0]
    if values[0] < 0 or not positive or positive[-1] < _WIDE_RANGE * positive[0]:
        return
    if values[0] > 0:
        axes.set_xscale("log")
    else:
        # A short linear part makes room for zero.
        lowest_decade = 10 ** math.floor(math.log10(positive[0]))
        axes.set_xscale("symlog", linthresh=lowest_decade, linscale=0.5)
    log_ticks(axes.xaxis)


def draw_against_power(sweep: Sweep, key: str, axes: Axes) -> None:
    """Draw the misfit against ‖u‖₁, which is less than the budget where that does not bind."""
    if sweep.is_simulation:
        raise InputError("a sweep of simulations has no control, so it spends no power.")
    if not sweep.trades_misfit:
        raise InputError("the sweep has no target, so it has no misfit.")
    groups = curve_groups(sweep, key)
    figures = case_figures(sweep)
    power = figures["control_l1"]
    misfit = figures[shown_misfit(sweep)]
    for number, (name, cases) in enumerate(groups.items()):
        powers = [power.of(case) for case in cases]
        misfits = [misfit.of(case) for case in cases]
        _draw_sorted(axes, powers, misfits, name, _look(number % MOST_NAMED))
    set_titles(axes, power.title, misfit.title)
    axes.set_ylim(bottom=0)
    axes.grid(color="0.9")
    if 1 < len(groups) <= MOST_NAMED:
        legend_beside(axes)


def _draw_sorted(axes: Axes, x: list[Any], y: list[Any], name: str, look: dict[str, Any]) -> None:
    """Draw a curve through the points, from left to right. A None in `y` leaves a gap."""
    points = np.array([x, y], float)
    axes.plot(*points[:, np.lexsort(points[::-1])], label=shortened(name), **look)


def _look(number: int) -> dict[str, Any]:
    """Return the style of the curve with this number."""
    return {
        "color": f"C{number % 10}",
        "marker": MARKERS[number],
        "markersize": 4,
        "linewidth": 1.2,
    }


def _named_ticks(values: list[Value], count: int, length: int) -> tuple[list[int], list[str]]:
    """Return the indices of at most `count` values, and names of at most `length` for them."""
    ticks = spread(list(range(len(values))), count)
    return ticks, [shortened(_name(values[tick]), length) for tick in ticks]


def _name(value: Value) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _is_numeric(sweep: Sweep, key: str) -> bool:
    return all(_is_finite_number(case.values[key]) for case in sweep.cases)


def _is_finite_number(value: Value) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


def _distinct(sweep: Sweep, key: str) -> list[Any]:
    """Return a key's values, each once. Numbers are sorted, and others keep the grid's order."""
    values = [case.values[key] for case in sweep.cases]
    if _is_numeric(sweep, key):
        return sorted(set(cast(list[float], values)))
    # A list cannot be a dictionary's key, but its text can.
    by_text = {repr(value): value for value in values}
    return list(by_text.values())
