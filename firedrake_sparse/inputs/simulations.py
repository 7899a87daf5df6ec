"""What `simulate` leaves out of a problem that has a control."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from ..common.warning import SparseWarning
from .faults import CONTROL_KEYS
from .options import CONTROL_OPTIONS, Options
from .problem import Problem

# A simulation takes few levels, since each costs little beside building its mesh. So does a run in
# time, each of whose levels has much work for every step.
_MARKING = "predictive"


def tables_without_control(tables: Mapping[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """Return a problem file's tables without the control's keys, and the keys that it had."""
    found = {"adapt": {}, **tables}
    unused = []
    if isinstance(found.get("problem"), dict):
        keys = found["problem"]
        unused += [f"problem.{name}" for name in keys if name in CONTROL_KEYS]
        found["problem"] = {name: keys[name] for name in keys if name not in CONTROL_KEYS}
    unused += [name for name in ("actuators", "layout") if found.pop(name, None) is not None]
    if isinstance(found.get("output"), dict) and "drawing" in found["output"]:
        unused.append("output.drawing")
        found["output"] = {n: v for n, v in found["output"].items() if n != "drawing"}
    if isinstance(found["adapt"], dict):
        keys = found["adapt"]
        dropped = [name for name, value in keys.items() if _serves_control(name, value)]
        unused += [f"adapt.{name}" for name in dropped]
        found["adapt"] = with_default_marking({n: v for n, v in keys.items() if n not in dropped})
    return found, unused


def problem_without_control(problem: Problem) -> tuple[Problem, list[str]]:
    """Return the problem without the control's keys, and the keys that it had."""
    unused = [name for name in CONTROL_KEYS if getattr(problem, name) is not None]
    without: dict[str, Any] = dict.fromkeys(unused)
    unused += [name for name in ("actuators", "layout") if getattr(problem, name)]
    return replace(problem, actuators={}, layout=None, **without), unused


def with_default_marking(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options with that default, unless they choose a marking."""
    if options.get("marking") is None and options.get("theta") is None:
        return {**options, "marking": _MARKING}
    return dict(options)


def doubts_about_unused(keys: Iterable[str]) -> list[SparseWarning]:
    """Return the warning that a simulation has left out these keys, if there are any."""
    names = ", ".join(keys)
    if not names:
        return []
    return [SparseWarning(f"simulate leaves the control off, and does not use {names}.", "problem")]


def _serves_control(name: str, value: object) -> bool:
    if name == "indicator":
        return value == "control"
    return name in CONTROL_OPTIONS and value != getattr(Options, name)
