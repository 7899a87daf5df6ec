"""Whether a run's history shows that its answer has settled."""

from collections.abc import Sequence
from dataclasses import dataclass

from .history import Row

# A change between two meshes from which the answer has not settled.
UNSETTLED = 0.05


@dataclass(frozen=True)
class Negligible:
    """Changes up to these do not count: in the root of `cost_misfit`, and in `control_l1`."""

    misfit: float = 0.0
    power: float = 0.0


@dataclass(frozen=True)
class Comparison:
    """Of the last level with one of at most half its size. `moving` has what still changes, in words."""

    text: str
    moving: list[str]


def against_coarser(rows: Sequence[Row], negligible: Negligible | None = None) -> Comparison | None:
    """None if no such level was solved."""
    negligible = negligible or Negligible()
    last = rows[-1]
    coarser = [row for row in rows if 2 * row["ndof"] <= last["ndof"]]
    if not coarser:
        return None
    other = coarser[-1]
    has_control = max(last["control_l1"], other["control_l1"]) > negligible.power
    changes = {
        "the misfit": _change(
            abs(last["cost_misfit"]) ** 0.5, abs(other["cost_misfit"]) ** 0.5, negligible.misfit
        ),
        "the power": _change(last["control_l1"], other["control_l1"], negligible.power),
        "the actuators' size": _change(last["support"], other["support"]) if has_control else 0.0,
    }
    moving = [
        f"{name} changed by {change:.1%}" for name, change in changes.items() if change > UNSETTLED
    ]
    misfit, power, size = changes.values()
    text = (
        f"From {other['ndof']:,} to {last['ndof']:,} unknowns, the misfit changed by {misfit:.1%}, "
    )
    text += f"the power by {power:.1%} and the actuators' size by {size:.1%}."
    before = other.get("actuators")
    now = last.get("actuators")
    if before is not None and has_control:
        text += (
            " Their number stayed."
            if before == now
            else f" Their number went from {before} to {now}."
        )
        if before != now:
            moving.append(f"the number of actuators went from {before} to {now}")
    return Comparison(text, moving)


def _change(a: float, b: float, negligible: float = 0.0) -> float:
    return abs(a - b) / max(a, b) if abs(a - b) > negligible else 0.0
