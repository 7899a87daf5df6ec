"""Bounds on the state."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

from .keys import Datum, Key, Tags, is_sensitivity
from .values import constant_value, faults_of_place

if TYPE_CHECKING:
    from .problem import Problem


@dataclass(frozen=True, kw_only=True)
class Limit:
    """lower ≤ state ≤ upper, in a `region` or on a `boundary`, or else everywhere."""

    region: Annotated[Tags, Key("the regions in which it holds")] = None
    boundary: Annotated[Tags, Key("the sides on which it holds")] = None
    lower: Annotated[Datum, Key("the least state")] = None
    upper: Annotated[Datum, Key("the largest state")] = None


def faults_of_limits(problem: "Problem") -> Iterator[str]:
    """Yield a message for each fault that can be seen without a mesh."""
    for name, limit in problem.limits.items():
        yield from _faults_of_one(f"limits.{name}", limit, problem)
    if problem.limits and problem.exact is not None:
        yield "limits: cannot be used with exact, whose pair is optimal without them."
    if problem.is_simulation or problem.has_misfit:
        return
    if problem.misfit is not None:
        yield "misfit: needs a target or sensors."
    if is_sensitivity(problem.beta_weight, problem.scope):
        yield "beta_weight: the sensitivity needs a target or sensors."
    if problem.has_free_control and not (problem.alpha or problem.beta):
        yield (
            "beta: without a target, alpha or beta must be greater than 0, or every control that "
            "keeps the limits would be optimal. For the least power, give beta = 1."
        )


def _faults_of_one(key: str, limit: Limit, problem: "Problem") -> Iterator[str]:
    yield from faults_of_place(key, limit.region, limit.boundary)
    if limit.lower is None and limit.upper is None:
        yield f"{key}: needs lower, upper or both."
    if limit.lower is None or limit.upper is None:
        return
    lower = constant_value(limit.lower, f"{key}.lower", problem.scope)
    upper = constant_value(limit.upper, f"{key}.upper", problem.scope)
    if lower is not None and upper is not None and lower >= upper:
        yield f"{key}.lower: must be less than upper, {upper:g}, but is {lower:g}."
