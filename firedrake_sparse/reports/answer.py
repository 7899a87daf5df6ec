"""What a run's page opens with: the actuators, the power, how near the target the state comes, and how sure that is."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import cast

from ..geometry.arrays import extent_of, format_coordinate
from ..inputs.expressions import COORDINATES
from ..storage.history import Row
from ..storage.snapshot import Findings, Snapshot
from ..storage.summary import Misfit
from .style import MOST_NUMBERED

_PLACES = {"region": "in the volume", "boundary": "on the boundary", "sensors": "at the sensors"}
# A change between two meshes from which the answer has not settled.
_UNSETTLED = 0.05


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
        return Table(caption="0.1.0 stored no list. In Python, load(DIR).solution.actuators makes it.")
    axes, extent, listed = COORDINATES[: snapshot.mesh.dim], extent_of(snapshot.mesh.points), found["actuators"]
    rows = [
        [row["number"], *(format_coordinate(cast(float, row.get(axis)), extent, 4) for axis in axes)]
        + [f"{row['total']:.4g}", f"{row['size']:.3g}", f"{row['peak']:.3g}", f"{row['saturated']:.0%}", row["region"]]
        for row in listed[:MOST_NUMBERED]
    ]
    remarks = [
        "The control is zero everywhere: at this price, no actuator pays." * (not listed),
        f"These are the strongest {len(rows)} of the {len(listed)} in actuators.csv." * (len(rows) < len(listed)),
        f"Stray cells, whose ∫ |u| adds up to {found['stray']:.3g}, are left out." * bool(found["stray"]),
    ]
    return Table(["", *axes, "total", "size", "peak", "at a bound", "region"], rows, " ".join(filter(None, remarks)))


def sensor_table(snapshot: Snapshot | None) -> Table:
    found: Findings | None = snapshot.progress.get("findings") if snapshot else None
    if snapshot is None or not found:
        return Table()
    extent = extent_of(snapshot.mesh.points)
    rows = [
        [number, *(format_coordinate(z, extent) for z in place), f"{target:.6g}", f"{state:.6g}", f"{weight:.4g}"]
        for number, (*place, target, weight, state) in enumerate(found["sensors"], start=1)
    ]
    return Table(["", *COORDINATES[: snapshot.mesh.dim], "target", "result", "weight"], rows)


def misfit_table(misfits: Sequence[Misfit]) -> Table:
    if not misfits:
        return Table(caption="This is measured when a run finishes, or when a finished one is resumed.")
    rows = [
        [_PLACES[each.where]]
        + [
            "no state" if z is None else f"{z:.4g}"
            for z in (each.rms, each.worst, each.uncontrolled_rms, each.uncontrolled_worst)
        ]
        for each in misfits
    ]
    return Table(["|state − target|", "root mean square", "worst", "with no control", "its worst"], rows)


def trust(rows: Sequence[Row], snapshot: Snapshot | None) -> Iterator[Remark]:
    last, estimate = rows[-1], rows[-1]["control_error_estimate"]
    forecast = snapshot.progress["forecast"] if snapshot else {"trusted": False}
    if estimate is not None and forecast.get("trusted", True) and forecast.get("resolved") and last["control_l2"]:
        share = estimate / last["control_l2"]
        yield Remark(f"The control's error is estimated at {share:.1%} of its norm.", share > 2 * _UNSETTLED)
    elif estimate is not None and last["control_l2"]:
        yield Remark("The estimate of the control's error cannot be trusted on this mesh.", True)
    if (gap := last.get("optimality_gap")) is not None:
        yield Remark(f"The optimality gap on this mesh is {gap:.1e}, at an objective of {last['objective']:.4g}.")
    yield _against_coarser(rows)
    if estimate is None and gap is None:
        yield Remark(
            "That is a sign, not a bound. --control-rtol refines until the control's estimated error is small."
        )


def _against_coarser(rows: Sequence[Row]) -> Remark:
    last = rows[-1]
    if not (coarser := [row for row in rows if 2 * row["ndof"] <= last["ndof"]]):
        return Remark("No mesh of half this size was solved, so nothing shows that the answer has settled.", True)
    other = coarser[-1]
    changes = {
        "misfit": _change(abs(last["cost_misfit"]) ** 0.5, abs(other["cost_misfit"]) ** 0.5),
        "power": _change(last["control_l1"], other["control_l1"]),
        "size": _change(last["support"], other["support"]),
    }
    text = f"From {other['ndof']:,} to {last['ndof']:,} unknowns, the misfit changed by {changes['misfit']:.1%}, "
    text += f"the power by {changes['power']:.1%} and the actuators' size by {changes['size']:.1%}."
    before, now = other.get("actuators"), last.get("actuators")
    if before is not None:
        text += " Their number stayed." if before == now else f" Their number went from {before} to {now}."
    unsettled = max(changes.values()) > _UNSETTLED or before not in (None, now)
    return Remark(text + " Raise max_dofs to let it settle." * unsettled, unsettled)


def _change(a: float, b: float) -> float:
    return abs(a - b) / (max(a, b) or 1)
