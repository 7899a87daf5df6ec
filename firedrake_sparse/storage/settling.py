"""Whether a run's history shows that its answer has settled."""

from collections.abc import Sequence
from dataclasses import dataclass

from .history import Row

# An answer that changes by more than this share between two meshes has not settled.
UNSETTLED = 0.05


@dataclass(frozen=True)
class Negligible:
    """The largest changes that do not count, in the root of `cost_misfit` and in `control_l1`."""

    misfit: float = 0.0
    power: float = 0.0


@dataclass(frozen=True)
class Comparison:
    """The last level against one of at most half its size, in words.

    `text` gives every change, and `moving` lists those that are too large. `evidence` says how
    small the changes are, for when none is.
    """

    text: str
    moving: list[str]
    evidence: str


def against_coarser(rows: Sequence[Row], negligible: Negligible | None = None) -> Comparison | None:
    """Compare the last level with one of at most half its size. Return None if there is none."""
    negligible = negligible or Negligible()
    last = rows[-1]
    coarser = [row for row in rows if 2 * row["ndof"] <= last["ndof"]]
    if not coarser:
        return None
    other = coarser[-1]
    has_control = max(last["control_l1"], other["control_l1"]) > negligible.power
    misfit = _change(_misfit(last), _misfit(other), negligible.misfit)
    power = _change(last["control_l1"], other["control_l1"], negligible.power)
    size = _change(last["support"], other["support"]) if has_control else 0.0
    text = (
        f"From {other['ndof']:,} to {last['ndof']:,} unknowns, the misfit changed by {misfit:.1%}, "
        f"the power by {power:.1%} and the actuators' size by {size:.1%}."
    )
    changes = {"the misfit": misfit, "the power": power, "the actuators' size": size}
    moving = [
        f"{name} changed by {change:.1%}" for name, change in changes.items() if change > UNSETTLED
    ]
    before = other.get("actuators")
    now = last.get("actuators")
    if before is not None and has_control:
        if before == now:
            text += " Their number stayed."
        else:
            text += f" Their number went from {before} to {now}."
            moving.append(f"the number of actuators went from {before} to {now}")
    evidence = f"the misfit, the power and the actuators changed by less than {UNSETTLED:.0%}"
    return Comparison(text, moving, evidence)


def _misfit(row: Row) -> float:
    """Return the misfit's norm, up to a constant factor."""
    return abs(row["cost_misfit"]) ** 0.5


def _change(a: float, b: float, negligible: float = 0.0) -> float:
    """Return the difference as a share of the larger value, or 0 if it is negligible."""
    difference = abs(a - b)
    return difference / max(a, b) if difference > negligible else 0.0
