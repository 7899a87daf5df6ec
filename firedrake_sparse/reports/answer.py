"""A run's answer as tables and sentences.

They give the actuators, the power, how near the state comes to its target, and how sure that is.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, cast

from ..geometry.arrays import extent_of, format_coordinate, format_point
from ..inputs.expressions import COORDINATES
from ..inputs.units import heading, with_unit
from ..inputs.values import DEFAULT
from ..storage.actuators import Actuator
from ..storage.history import Row
from ..storage.settling import UNSETTLED, against_coarser
from ..storage.snapshot import Snapshot
from ..storage.summary import Extreme, Extremes, Flow, Margin, Misfit, Verdict
from .content import PageTable, Remark
from .labels import Labels, has_shapes
from .marks import sensor_name
from .style import MOST_NUMBERED

# The words for an observation's place. Any other place is shown under its own word.
_PLACES = {"region": "in the volume", "boundary": "on the boundary", "sensors": "at the sensors"}
# What `control_l1` is, by the sparsity over cases.
_POWERS = {
    None: "Total power ‖u‖₁ =",
    "peak": "Installed power:",
    "l2": "Power, as a root mean square over the cases:",
    "l1": "Power, as a weighted sum over the cases:",
}
# An estimated error above this share of the control's norm is highlighted.
_LARGE_ERROR = 2 * UNSETTLED
# A flow below this share of the largest is rounding, and is shown as 0.
_ROUNDING = 1e-9


def power(last: Row, tables: Mapping[str, Any], labels: Labels) -> str:
    """Say how much power the control spends, and whether that is all of a budget."""
    problem = tables.get("problem", {})
    sparsity = problem.get("sparsity", "peak") if tables.get("cases") or labels.has_time else None
    spent = f"{last['control_l1']:.4g}"
    words = labels.total_text(f"{_POWERS[sparsity]} {spent}")
    if labels.has_time and sparsity == "l1":
        words = with_unit(f"Energy: {spent}", labels.of_energy)
    elif labels.has_time and sparsity == "l2":
        words = f"Power, in the norm of L² over time: {spent}"
    if "budget" not in problem:
        return words
    # β is the budget's multiplier, which is zero unless the budget binds.
    if last["beta"]:
        return f"{words}: all of the budget"
    return f"{words}: the budget does not bind"


def actuator_table(snapshot: Snapshot | None, labels: Labels) -> PageTable:
    """List the strongest actuators, which are those that the picture numbers."""
    if snapshot is None:
        return PageTable(caption="actuators.csv lists them, once a level has finished.")
    findings = snapshot.progress.get("findings")
    if not findings:
        caption = "0.1.0 stored no list. In Python, load(DIR).solution.actuators makes it."
        return PageTable(caption=caption)
    extent = extent_of(snapshot.mesh.points)
    actuators = findings["actuators"]
    shown = zip(actuators[:MOST_NUMBERED], findings["anchors"], strict=False)
    # A given actuator is known by its name, and any other by where it lies.
    last = "name" if has_shapes(snapshot.tables) else "region"
    rows = [[*_actuator_cells(row, anchor, extent), row.get(last)] for row, anchor in shown]
    remarks = []
    if not actuators:
        remarks.append("The control is zero everywhere: at this price, no actuator pays.")
    if len(rows) < len(actuators):
        remarks.append(
            f"These are the strongest {len(rows)} of the {len(actuators)} in actuators.csv."
        )
    if findings["stray"]:
        stray = labels.total_text(f"{findings['stray']:.3g}")
        remarks.append(f"Stray cells, whose ∫ |u| adds up to {stray}, are left out.")
    total = heading(
        "rating" if findings.get("cases") or labels.has_time else "total", labels.of_total
    )
    if snapshot.progress.get("layout"):
        # A point on a bore would be taken for the place to drill.
        brief = [[number, strength, *rest[-2:]] for number, strength, *rest in rows]
        remarks.append("Their places and sizes are below, with the drawing.")
        return PageTable(["", total, "at a bound", last], brief, " ".join(remarks))
    columns = [
        "",
        total,
        labels.length_title("a point on it"),
        labels.length_title("extent"),
        heading("size", labels.of_size(labels.acts_on_boundary)),
        heading("peak", labels.of_control),
        "at a bound",
        last,
    ]
    return PageTable(columns, rows, " ".join(remarks))


def _actuator_cells(row: Actuator, anchor: Sequence[float], extent: float) -> list[object]:
    point = ", ".join(format_coordinate(value, extent, digits=3) for value in anchor)
    # 0.2.0 stored no extents.
    lengths = [cast(float | None, row.get(f"extent_{axis}")) for axis in COORDINATES]
    extents = [format_coordinate(each, extent, digits=2) for each in lengths if each is not None]
    return [
        row["number"],
        f"{row['total']:.4g}",
        f"({point})",
        " × ".join(extents),
        f"{row['size']:.3g}",
        f"{row['peak']:.3g}",
        f"{row['saturated']:.0%}",
    ]


def sensor_table(snapshot: Snapshot | None, labels: Labels) -> PageTable:
    """List each sensor's place, target, result and weight."""
    findings = snapshot.progress.get("findings") if snapshot else None
    if snapshot is None or not findings:
        return PageTable()
    extent = extent_of(snapshot.mesh.points)
    rows = []
    for index, sensor in enumerate(findings.get("sensors", [])):
        *point, target, weight, state = sensor
        place = format_point(point, extent)
        rows.append([sensor_name(index), place, f"{target:.6g}", f"{state:.6g}", f"{weight:.4g}"])
    figures = [labels.state_title("target"), labels.state_title("result"), "weight"]
    return PageTable(["", labels.length_title("at"), *figures], rows)


def probe_table(
    values: Mapping[str, float], places: Mapping[str, Sequence[float]], labels: Labels
) -> PageTable:
    """List each probe's value and place."""
    rows = []
    for name, value in values.items():
        rows.append([name, f"{value:.6g}", _point_text(places[name]) if name in places else ""])
    return PageTable(
        ["", labels.state_title(labels.shown_state(False)), labels.length_title("at")], rows
    )


def limit_table(margins: Sequence[Margin], labels: Labels) -> PageTable:
    """List whether each limit is met, and where it has the least room."""
    rows = [
        [
            each["name"],
            "met" if each["met"] else "NOT MET",
            f"{each['lowest']:.6g}",
            f"{each['highest']:.6g}",
            f"{each['margin']:+.3g} ({each['side']})",
            _point_text(each["at"]),
            *([each["case"]] if "case" in each else []),
            *_time_cells(each),
        ]
        for each in margins
    ]
    figures = map(labels.state_title, ("lowest", "highest", "margin"))
    caption = ""
    if any(each["met"] and each["margin"] < 0 for each in margins):
        caption = "A margin just below 0 is within the tolerance to which limits are kept."
    columns = ["", "", *figures, labels.length_title("at")]
    if any("case" in each for each in margins):
        columns.append("decided by")
    return PageTable([*columns, *_time_column(labels)], rows, caption)


def _time_cells(figure: Extreme | Margin) -> list[str]:
    return [f"{figure['time']:.4g}"] if "time" in figure else []


def _time_column(labels: Labels) -> list[str]:
    return [heading("time", labels.units.of_time)] if labels.has_time else []


def misfit_table(misfits: Sequence[Misfit], labels: Labels, has_control: bool) -> PageTable:
    """List each observation's misfit, beside what it would be with no control."""
    if not misfits:
        caption = "This is measured when a run finishes, or when a finished one is resumed."
        return PageTable(caption=caption)
    names = ["RMS", "worst"]
    if has_control:
        names += ["RMS, no control", "worst, no control"]
    rows = []
    for misfit in misfits:
        figures = (misfit.rms, misfit.worst, misfit.uncontrolled_rms, misfit.uncontrolled_worst)
        cells = ["no state" if figure is None else f"{figure:.4g}" for figure in figures]
        rows.append([_place(misfit), *cells[: len(names)]])
    return PageTable([f"|{labels.misfit_name}|", *map(labels.state_title, names)], rows)


def _place(misfit: Misfit) -> str:
    return _PLACES.get(misfit.where, misfit.where)


def extremes_table(state: Extremes | None, misfits: Sequence[Misfit], labels: Labels) -> PageTable:
    """List the extremes of the state and of each misfit, with their places."""
    extremes: list[tuple[str, Extreme]] = []
    if state:
        extremes.append((f"highest {labels.state_name}", state["highest"]))
        extremes.append((f"lowest {labels.state_name}", state["lowest"]))
    for misfit in misfits:
        if misfit.lowest and misfit.highest:
            name = f"{labels.misfit_name}, {_place(misfit)}"
            extremes.append((f"highest {name}", misfit.highest))
            extremes.append((f"lowest {name}", misfit.lowest))
    rows = [
        [name, f"{each['value']:.6g}", _point_text(each["at"]), *_time_cells(each)]
        for name, each in extremes
    ]
    columns = ["", labels.state_title("value"), labels.length_title("at"), *_time_column(labels)]
    return PageTable(columns, rows)


def _point_text(point: Sequence[float]) -> str:
    return format_point(point, max(abs(value) for value in point))


def balance_table(balance: Sequence[Flow], labels: Labels) -> PageTable:
    """List what flows into the body, and through what, with the largest flow first."""
    if not balance:
        return PageTable()
    by_size = sorted(balance, key=lambda flow: -abs(flow["inflow"]))
    rounding = _ROUNDING * abs(by_size[0]["inflow"])
    least = _ROUNDING * max(abs(flow.get("energy", 0)) for flow in balance)
    columns = [
        "",
        "condition",
        heading("inflow", labels.of_total),
        labels.state_title(f"lowest {labels.state_name}"),
        labels.state_title(f"highest {labels.state_name}"),
        "size in the mesh",
        "in the geometry",
    ]
    remainder = labels.total_text(f"{sum(flow['inflow'] for flow in balance):.1e}")
    caption = (
        "What flows into the body is positive, and a loss is negative. "
        f"The flows should cancel, and add up to {remainder}. "
        "A size is a length, an area or a volume."
    )
    if any(flow["name"] == DEFAULT for flow in balance):
        caption += f" “{DEFAULT}” is the rest of the boundary."
    if any(flow["kind"] == "contact" for flow in balance):
        caption += " What passes a contact stays in the body."
    # A load often has the name of its side.
    uses = Counter(flow["name"] for flow in balance)
    rows = []
    for flow in by_size:
        name = flow["name"] if uses[flow["name"]] == 1 else f"{flow['name']} ({flow['kind']})"
        rows.append([name, *_flow_cells(flow, rounding, labels)])
        if labels.has_time:
            rows[-1].insert(2, f"{flow['energy']:+.5g}" if abs(flow["energy"]) > least else "0")
    if labels.has_time:
        columns.insert(2, heading("over the run", labels.of_energy))
        caption += " All but the figures over the run are those at its end."
    return PageTable(columns, rows, caption)


def _flow_cells(flow: Flow, rounding: float, labels: Labels) -> list[str]:
    unit = labels.of_size(labels.is_on_side(flow))
    return [
        flow["condition"],
        f"{flow['inflow']:+.5g}" if abs(flow["inflow"]) > rounding else "0",
        f"{flow['lowest']:.6g}",
        f"{flow['highest']:.6g}",
        with_unit(f"{flow['size']:.6g}", unit),
        with_unit(f"{flow['geometry_size']:.6g}", unit),
    ]


def trust(
    rows: Sequence[Row], snapshot: Snapshot | None, verdict: Verdict | None = None
) -> Iterator[Remark]:
    """Yield the evidence on how accurate the last level is.

    A run that has a `verdict` has already been compared with a coarser mesh.
    """
    last = rows[-1]
    estimate = last["control_error_estimate"]
    gap = last.get("optimality_gap")
    if estimate is not None and last["control_l2"]:
        yield _on_estimate(estimate / last["control_l2"], snapshot)
    if gap is not None:
        yield Remark(
            f"The optimality gap on this mesh is {gap:.1e}, "
            f"at an objective of {last['objective']:.4g}."
        )
    if verdict is None:
        yield _against_coarser(rows)
    elif verdict.changes:
        yield Remark(verdict.changes)
    elif estimate is None and gap is None:
        yield Remark("This run has no mesh of half as many unknowns to compare the answer with.")
        return
    if snapshot and (
        has_shapes(snapshot.tables) or snapshot.tables.keys() & {"limits", "cases", "time"}
    ):
        yield Remark("That is a sign, not a bound.")
    elif estimate is None and gap is None:
        yield Remark(
            "That is a sign, not a bound. "
            "--control-rtol refines until the control's estimated error is small."
        )


def _on_estimate(share: float, snapshot: Snapshot | None) -> Remark:
    """Give the control's estimated error as a share of its norm, if the run vouches for it."""
    forecast = snapshot.progress["forecast"] if snapshot else {}
    if not forecast.get("resolved") or not forecast.get("trusted", True):
        text = "The estimate of the control's error cannot be trusted on this mesh."
        return Remark(text, warns=True)
    text = f"The control's error is estimated at {share:.1%} of its norm."
    return Remark(text, warns=share > _LARGE_ERROR)


def _against_coarser(rows: Sequence[Row]) -> Remark:
    comparison = against_coarser(rows)
    if comparison is None:
        text = "No mesh of half this size was solved, so nothing shows that the answer has settled."
        return Remark(text, warns=True)
    if comparison.moving:
        return Remark(f"{comparison.text} Raise max_dofs to let it settle.", warns=True)
    return Remark(comparison.text)
