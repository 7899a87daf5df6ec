"""A run's answer as tables and sentences.

They give the actuators, the power, how near the state comes to its target, and how sure that is.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import cast

from ..geometry.arrays import extent_of, format_coordinate, format_point
from ..inputs.expressions import COORDINATES
from ..inputs.values import DEFAULT
from ..storage.actuators import Actuator
from ..storage.history import Row
from ..storage.settling import UNSETTLED, against_coarser
from ..storage.snapshot import Snapshot
from ..storage.summary import Extreme, Extremes, Flow, Misfit, Verdict
from .content import PageTable, Remark
from .style import MOST_NUMBERED

# The words for an observation's place. Any other place is shown under its own word.
_PLACES = {"region": "in the volume", "boundary": "on the boundary", "sensors": "at the sensors"}
# An estimated error above this share of the control's norm is highlighted.
_LARGE_ERROR = 2 * UNSETTLED
# A flow below this share of the largest is rounding, and is shown as 0.
_ROUNDING = 1e-9


def power(last: Row, problem: Mapping[str, object]) -> str:
    """Say how much power the control spends, and whether that is all of a budget."""
    words = f"Total power ‖u‖₁ = {last['control_l1']:.4g}"
    if "budget" not in problem:
        return words
    # β is the budget's multiplier, which is zero unless the budget binds.
    if last["beta"]:
        return f"{words}: all of the budget"
    return f"{words}: the budget does not bind"


def actuator_table(snapshot: Snapshot | None) -> PageTable:
    """List the strongest actuators, which are those that the picture numbers."""
    if snapshot is None:
        return PageTable(caption="actuators.csv lists them, once a level has finished.")
    findings = snapshot.progress.get("findings")
    if not findings:
        caption = "0.1.0 stored no list. In Python, load(DIR).solution.actuators makes it."
        return PageTable(caption=caption)
    axes = COORDINATES[: snapshot.mesh.dim]
    extent = extent_of(snapshot.mesh.points)
    actuators = findings["actuators"]
    rows = [_actuator_cells(row, axes, extent) for row in actuators[:MOST_NUMBERED]]
    remarks = []
    if not actuators:
        remarks.append("The control is zero everywhere: at this price, no actuator pays.")
    if len(rows) < len(actuators):
        remarks.append(
            f"These are the strongest {len(rows)} of the {len(actuators)} in actuators.csv."
        )
    if findings["stray"]:
        remarks.append(
            f"Stray cells, whose ∫ |u| adds up to {findings['stray']:.3g}, are left out."
        )
    columns = ["", *axes, "total", "size", "peak", "at a bound", "region"]
    return PageTable(columns, rows, " ".join(remarks))


def _actuator_cells(row: Actuator, axes: Sequence[str], extent: float) -> list[object]:
    centre = [format_coordinate(cast(float, row.get(axis)), extent, digits=4) for axis in axes]
    return [
        row["number"],
        *centre,
        f"{row['total']:.4g}",
        f"{row['size']:.3g}",
        f"{row['peak']:.3g}",
        f"{row['saturated']:.0%}",
        row["region"],
    ]


def sensor_table(snapshot: Snapshot | None) -> PageTable:
    """List each sensor's place, target, result and weight."""
    findings = snapshot.progress.get("findings") if snapshot else None
    if snapshot is None or not findings:
        return PageTable()
    extent = extent_of(snapshot.mesh.points)
    rows = []
    for number, sensor in enumerate(findings.get("sensors", []), start=1):
        *point, target, weight, state = sensor
        place = [format_coordinate(value, extent) for value in point]
        rows.append([number, *place, f"{target:.6g}", f"{state:.6g}", f"{weight:.4g}"])
    return PageTable(["", *COORDINATES[: snapshot.mesh.dim], "target", "result", "weight"], rows)


def misfit_table(misfits: Sequence[Misfit]) -> PageTable:
    """List each observation's misfit, beside what it would be with no control."""
    if not misfits:
        caption = "This is measured when a run finishes, or when a finished one is resumed."
        return PageTable(caption=caption)
    rows = []
    for misfit in misfits:
        figures = (misfit.rms, misfit.worst, misfit.uncontrolled_rms, misfit.uncontrolled_worst)
        cells = ["no state" if figure is None else f"{figure:.4g}" for figure in figures]
        rows.append([_place(misfit), *cells])
    columns = ["|state − target|", "RMS", "worst", "RMS, no control", "worst, no control"]
    return PageTable(columns, rows)


def _place(misfit: Misfit) -> str:
    return _PLACES.get(misfit.where, misfit.where)


def extremes_table(state: Extremes | None, misfits: Sequence[Misfit]) -> PageTable:
    """List the extremes of the state and of each misfit, with their places."""
    rows = []
    if state:
        rows.append(_extremes_cells("state", state["lowest"], state["highest"]))
    for misfit in misfits:
        if misfit.lowest and misfit.highest:
            name = f"state − target, {_place(misfit)}"
            rows.append(_extremes_cells(name, misfit.lowest, misfit.highest))
    return PageTable(["", "lowest", "at", "highest", "at"], rows)


def _extremes_cells(name: str, lowest: Extreme, highest: Extreme) -> list[str]:
    cells = [name]
    for extreme in (lowest, highest):
        extent = max(abs(value) for value in extreme["at"])
        cells.append(f"{extreme['value']:.6g}")
        cells.append(format_point(extreme["at"], extent))
    return cells


def balance_table(balance: Sequence[Flow]) -> PageTable:
    """List what flows into the body, and through what, with the largest flow first."""
    if not balance:
        return PageTable()
    by_size = sorted(balance, key=lambda flow: -abs(flow["inflow"]))
    rounding = _ROUNDING * abs(by_size[0]["inflow"])
    columns = [
        "",
        "condition",
        "inflow",
        "lowest state",
        "highest state",
        "size in the mesh",
        "in the geometry",
    ]
    remainder = sum(flow["inflow"] for flow in balance)
    caption = (
        "What flows into the body is positive, and a loss is negative. "
        f"The flows should cancel, and add up to {remainder:.1e}. "
        "A size is a length, an area or a volume."
    )
    if any(flow["name"] == DEFAULT for flow in balance):
        caption += f" “{DEFAULT}” is the rest of the boundary."
    return PageTable(columns, [_flow_cells(flow, rounding) for flow in by_size], caption)


def _flow_cells(flow: Flow, rounding: float) -> list[str]:
    return [
        flow["name"],
        flow["condition"],
        f"{flow['inflow']:+.5g}" if abs(flow["inflow"]) > rounding else "0",
        f"{flow['lowest']:.6g}",
        f"{flow['highest']:.6g}",
        f"{flow['size']:.6g}",
        f"{flow['geometry_size']:.6g}",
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
    if estimate is None and gap is None:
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
