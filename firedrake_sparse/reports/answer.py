"""What a run's page opens with: the actuators, the power, how near the target the state comes, and how sure that is."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, cast

from ..geometry.arrays import extent_of, format_coordinate, format_point
from ..inputs.expressions import COORDINATES
from ..storage.history import Row
from ..storage.settling import UNSETTLED, against_coarser
from ..storage.snapshot import Findings, Snapshot
from ..storage.summary import Extreme, Flow, Misfit, Verdict
from .style import MOST_NUMBERED

_PLACES = {"region": "in the volume", "boundary": "on the boundary", "sensors": "at the sensors"}


@dataclass(frozen=True)
class Table:
    columns: Sequence[str] = ()
    rows: Sequence[Sequence[object]] = field(default_factory=list)
    caption: str = ""


@dataclass(frozen=True)
class Remark:
    text: str
    warns: bool = False


def power(last: Row, problem: Mapping[str, object]) -> str:
    words = f"Total power ‖u‖₁ = {last['control_l1']:.4g}"
    if "budget" not in problem:
        return words
    return f"{words}: {'all of the budget' if last['beta'] else 'the budget does not bind'}"


def actuator_table(snapshot: Snapshot | None) -> Table:
    if snapshot is None:
        return Table(caption="actuators.csv lists them, once a level has finished.")
    if not (found := snapshot.progress.get("findings")):
        return Table(
            caption="0.1.0 stored no list. In Python, load(DIR).solution.actuators makes it."
        )
    axes, extent, listed = (
        COORDINATES[: snapshot.mesh.dim],
        extent_of(snapshot.mesh.points),
        found["actuators"],
    )
    rows = [
        [
            row["number"],
            *(format_coordinate(cast(float, row.get(axis)), extent, 4) for axis in axes),
        ]
        + [
            f"{row['total']:.4g}",
            f"{row['size']:.3g}",
            f"{row['peak']:.3g}",
            f"{row['saturated']:.0%}",
            row["region"],
        ]
        for row in listed[:MOST_NUMBERED]
    ]
    remarks = [
        "The control is zero everywhere: at this price, no actuator pays." * (not listed),
        f"These are the strongest {len(rows)} of the {len(listed)} in actuators.csv."
        * (len(rows) < len(listed)),
        f"Stray cells, whose ∫ |u| adds up to {found['stray']:.3g}, are left out."
        * bool(found["stray"]),
    ]
    return Table(
        ["", *axes, "total", "size", "peak", "at a bound", "region"],
        rows,
        " ".join(filter(None, remarks)),
    )


def sensor_table(snapshot: Snapshot | None) -> Table:
    found: Findings | None = snapshot.progress.get("findings") if snapshot else None
    if snapshot is None or not found:
        return Table()
    extent = extent_of(snapshot.mesh.points)
    rows = [
        [
            number,
            *(format_coordinate(z, extent) for z in place),
            f"{target:.6g}",
            f"{state:.6g}",
            f"{weight:.4g}",
        ]
        for number, (*place, target, weight, state) in enumerate(found["sensors"], start=1)
    ]
    return Table(["", *COORDINATES[: snapshot.mesh.dim], "target", "result", "weight"], rows)


def misfit_table(misfits: Sequence[Misfit]) -> Table:
    if not misfits:
        return Table(
            caption="This is measured when a run finishes, or when a finished one is resumed."
        )
    rows = [
        [_PLACES[each.where]]
        + [
            "no state" if z is None else f"{z:.4g}"
            for z in (each.rms, each.worst, each.uncontrolled_rms, each.uncontrolled_worst)
        ]
        for each in misfits
    ]
    return Table(
        ["|state − target|", "root mean square", "worst", "with no control", "its worst"], rows
    )


def extremes_table(summary: Mapping[str, Any]) -> Table:
    """The state's, and those of state − target."""
    named = [("state", summary.get("state"))]
    named += [
        (f"state − target {_PLACES[each['where']]}", each) for each in summary.get("misfits", ())
    ]
    rows = [
        [name, *(cell for end in ("lowest", "highest") for cell in _extreme_cells(extremes[end]))]
        for name, extremes in named
        if extremes and extremes.get("lowest")
    ]
    return Table(["", "lowest", "at", "highest", "at"], rows)


def _extreme_cells(extreme: Extreme) -> list[str]:
    return [f"{extreme['value']:.6g}", format_point(extreme["at"], max(map(abs, extreme["at"])))]


def balance_table(balance: Sequence[Flow]) -> Table:
    if not balance:
        return Table()
    rows = [
        [flow["name"], flow["condition"], f"{flow['inflow']:+.5g}" if flow["inflow"] else "0"]
        + [
            f"{figure:.6g}"
            for figure in (flow["lowest"], flow["highest"], flow["size"], flow["geometry_size"])
        ]
        for flow in balance
    ]
    remainder = sum(flow["inflow"] for flow in balance)
    caption = f"What flows into the body is positive. The flows add up to {remainder:.1e}."
    return Table(
        ["", "condition", "inflow", "lowest state", "highest", "meshed size", "true size"],
        rows,
        caption,
    )


def trust(
    rows: Sequence[Row], snapshot: Snapshot | None, verdict: Verdict | None = None
) -> Iterator[Remark]:
    """A run that has a `verdict` has already been compared with a coarser mesh."""
    last, estimate = rows[-1], rows[-1]["control_error_estimate"]
    forecast = snapshot.progress["forecast"] if snapshot else {"trusted": False}
    if (
        estimate is not None
        and forecast.get("trusted", True)
        and forecast.get("resolved")
        and last["control_l2"]
    ):
        share = estimate / last["control_l2"]
        yield Remark(
            f"The control's error is estimated at {share:.1%} of its norm.", share > 2 * UNSETTLED
        )
    elif estimate is not None and last["control_l2"]:
        yield Remark("The estimate of the control's error cannot be trusted on this mesh.", True)
    if (gap := last.get("optimality_gap")) is not None:
        yield Remark(
            f"The optimality gap on this mesh is {gap:.1e}, at an objective of {last['objective']:.4g}."
        )
    if verdict is None:
        yield _against_coarser(rows)
    elif verdict.changes:
        yield Remark(verdict.changes)
    if estimate is None and gap is None and (verdict is None or verdict.changes):
        yield Remark(
            "That is a sign, not a bound. --control-rtol refines until the control's estimated error is small."
        )


def _against_coarser(rows: Sequence[Row]) -> Remark:
    comparison = against_coarser(rows)
    if comparison is None:
        return Remark(
            "No mesh of half this size was solved, so nothing shows that the answer has settled.",
            True,
        )
    is_moving = bool(comparison.moving)
    return Remark(comparison.text + " Raise max_dofs to let it settle." * is_moving, is_moving)
