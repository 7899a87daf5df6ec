"""A run in time on its page: the curves, and each actuator's rating and energy."""

from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes

from ..inputs.units import heading
from ..storage.course import OneSchedule, TimeSummary
from ..storage.summary import Margin, Misfit
from . import answer
from .content import PageTable, PageTime
from .figures import CURVE_HEIGHT, CURVE_WIDTH, Picture
from .labels import Labels
from .style import MOST_NUMBERED, PLAIN, new_figure

# A panel has at most so many curves, each in a colour of its own.
_MOST_CURVES = 8
_DASHES = ("-", "--", "-.", ":")


def curves_picture(summary: TimeSummary, tables: Mapping[str, Any], labels: Labels) -> Picture:
    """Draw the power, the extremes, the misfit and the probes, as far as the run has them."""
    curves = summary["curves"]
    times = curves["times"]
    extremes = {"highest": curves["highest"], "lowest": curves["lowest"]}
    misfits = {f"worst, {where}": values for where, values in curves["worst"].items()}
    misfits |= {f"RMS, {where}": values for where, values in curves["rms"].items()}
    panels = {
        heading("power", labels.of_total): _with_sum(summary["schedule"]),
        labels.state_title(): extremes,
        labels.state_title(f"|{labels.misfit_name}|"): misfits,
        labels.state_title("probes"): curves["probes"],
    }
    panels = {title: lines for title, lines in panels.items() if lines}
    columns = min(len(panels), 2)
    rows = -(-len(panels) // columns)
    figure = new_figure(CURVE_WIDTH * columns, CURVE_HEIGHT * rows)
    for number, (title, lines) in enumerate(panels.items(), start=1):
        axes = figure.add_subplot(rows, columns, number)
        _draw(axes, times, lines)
        axes.set_xlabel(heading("time", labels.units.of_time), **PLAIN)
        axes.set_ylabel(title, **PLAIN)
    caption = f"{summary['steps']} time steps. curves.csv has the figures"
    caption += ", and schedule.csv the power." if summary["schedule"] else "."
    if misfits and tables["time"].get("observe", "all") != "all":
        caption += " The misfit is drawn at all times, also where it does not count."
    if any(len(lines) > _MOST_CURVES for lines in panels.values()):
        caption += f" A panel shows only its first {_MOST_CURVES} curves."
    return Picture("curves", "Against time", caption, figure, "time")


def _with_sum(schedule: Mapping[str, list[float]]) -> dict[str, list[float]]:
    acting = {name: totals for name, totals in schedule.items() if any(totals)}
    if len(acting) < 2:
        return acting
    return {"all together": np.sum(list(acting.values()), axis=0).tolist(), **acting}


def _draw(axes: Axes, times: Sequence[float], lines: Mapping[str, Sequence[float]]) -> None:
    """Values for each step are drawn as stairs. Dashes keep equal curves visible."""
    handles = []
    for number, values in enumerate(list(lines.values())[:_MOST_CURVES]):
        look: dict[str, Any] = {"color": f"C{number}", "linestyle": _DASHES[number % len(_DASHES)]}
        if len(values) < len(times):
            handles += axes.plot(times, [values[0], *values], drawstyle="steps-pre", **look)
            axes.update_datalim([(0, 0)])
        else:
            handles += axes.plot(times, values, **look)
    legend = axes.legend(handles, list(lines)[:_MOST_CURVES], fontsize="small")
    for text in legend.get_texts():
        text.set(**PLAIN)
    axes.set_xlim(times[0], times[-1])
    axes.grid(color="0.9")


def time_on_page(
    summary: TimeSummary, actuators: Sequence[Mapping[str, Any]], labels: Labels
) -> PageTime:
    buildable = summary.get("one_schedule")
    tables = {"Rating and energy": _energies(summary, actuators, labels)}
    if buildable is not None:
        tables |= _one_schedule(buildable, labels)
    return PageTime(tables)


def _energies(
    summary: TimeSummary, actuators: Sequence[Mapping[str, Any]], labels: Labels
) -> PageTable:
    shown = actuators[:MOST_NUMBERED]
    rows = [
        [
            row["number"],
            row["name"],
            *(
                f"{each:.4g}"
                for each in (row["total"], row["energy"] / summary["end"], row["energy"])
            ),
        ]
        for row in shown
    ]
    powers = [heading(name, labels.of_total) for name in ("rating", "mean power")]
    return PageTable(["", "name", *powers, heading("energy", labels.of_energy)], rows)


def _one_schedule(buildable: OneSchedule, labels: Labels) -> dict[str, PageTable]:
    title = "With one schedule for each actuator"
    caption = (
        "The optimum may drive the parts of an actuator differently, which no heater can. Here "
        "each keeps the shape of its rating, and one-schedule.csv has its power."
    )
    if buildable["left_out"]:
        caption += f" The weakest {buildable['left_out']} are left off."
    misfits = [Misfit(**each) for each in buildable["misfits"]]
    table = answer.misfit_table(misfits, labels, has_control=False) if misfits else PageTable()
    margins = cast(list[Margin], buildable["limits"])
    return {
        title: PageTable(table.columns, table.rows, caption),
        "Its limits": answer.limit_table(margins, labels),
    }
