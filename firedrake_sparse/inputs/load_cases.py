"""Cases that share one mesh and one layout, and differ in their parameters."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np

from ..common.errors import InputError, require_type, unknown
from ..common.sharing import SHARINGS, Sharing
from .actuators import bounds_of
from .keys import Key, Number, Sign, Table, is_sensitivity
from .scope import words_in
from .values import as_number

if TYPE_CHECKING:
    from .problem import Problem

SPARSITIES = tuple(SHARINGS)
# A case's name becomes part of those of columns and fields.
_MARKS_IN_NAMES = "_- "
# The keys of a problem that hold for all cases together.
_SHARED_KEYS = ("alpha", "beta", "budget", "beta_weight")


@dataclass(frozen=True, kw_only=True)
class LoadCase:
    """A situation that the layout must serve, with its own control."""

    weight: Annotated[
        Number | None, Key("its share in the objective (default: 1 / cases)", sign=Sign.POSITIVE)
    ] = None
    parameters: Annotated[Table, Key("the values that parameters have in it")] = None


def case_weights(problem: "Problem") -> np.ndarray:
    """Return each case's weight. A problem without cases counts as one, of weight 1."""
    weights = [
        1 / len(problem.cases) if case.weight is None else as_number(case.weight, "", problem.scope)
        for case in problem.cases.values()
    ]
    return np.array(weights or [1.0])


def sharing_of(problem: "Problem", weights: np.ndarray | None = None) -> Sharing:
    """Return what a place costs over the problem's cases, or over times with these `weights`."""
    kind = SHARINGS[problem.sparsity or SPARSITIES[0]]
    return kind(case_weights(problem) if weights is None else weights)


def most_for_a_case(problem: "Problem") -> float | None:
    """Return the largest L¹ norm that the budget allows any one case."""
    return problem.budget and max(own.budget or 0 for own in problem.by_case.values() or [problem])


def problems_by_case(problem: "Problem") -> dict[str, "Problem"]:
    """Return each case as a problem of its own. Its budget is what it could spend alone."""
    alone = sharing_of(problem).cost(np.eye(len(problem.cases) or 1))
    found = {}
    for (name, case), cost in zip(problem.cases.items(), alone, strict=False):
        parameters: dict[str, Any] = {**problem.parameters, **(case.parameters or {})}
        budget = problem.budget and float(problem.budget / cost)
        with naming_case(name):
            found[name] = replace(
                problem, parameters=parameters, budget=budget, cases={}, sparsity=None
            )
    return found


@contextmanager
def naming_case(name: str) -> Iterator[None]:
    """Say in which case any fault of the input was found."""
    try:
        yield
    except InputError as error:
        raise InputError(in_case(name, str(error))) from None


def in_case(name: str, message: str) -> str:
    """Add to each line of a message which case it is about."""
    return "\n".join(f"{line} (In the case {name}.)" for line in message.splitlines())


def faults_of_cases(problem: "Problem") -> Iterator[str]:
    """Yield a message for each fault that can be seen without a mesh."""
    if not problem.cases:
        if problem.sparsity is not None and problem.time is None:
            yield "sparsity: needs [cases] or [time]."
        return
    faults = [fault for each in problem.cases for fault in _faults_of_one(each, problem)]
    if problem.exact is not None:
        faults.append("cases: cannot be used with exact.")
    if is_sensitivity(problem.beta_weight, problem.scope):
        faults.append("beta_weight: the sensitivity cannot be used with [cases].")
    yield from faults
    if not faults:
        yield from faults_of_shared(shared_values(problem), problem)
        yield from _faults_of_budget(problem)


def faults_of_shared(values: Iterable[tuple[str, object]], problem: "Problem") -> Iterator[str]:
    """Yield a message for each of these keys whose value uses a parameter that a case changes."""
    changed = {
        name
        for own in problem.by_case.values()
        for name, value in own.parameters.items()
        if value != problem.parameters[name]
    }
    for key, value in values:
        for name in sorted(changed.intersection(words_in(value))):
            yield f"{key}: is shared by all cases, so it cannot use {name}, which a case changes."


def _faults_of_one(name: str, problem: "Problem") -> Iterator[str]:
    key = f"cases.{name}"
    if not all(letter.isalnum() or letter in _MARKS_IN_NAMES for letter in name):
        yield f"{key}: a case's name has only letters, digits, spaces, _ and -."
    given = problem.cases[name].parameters
    if given is not None:
        require_type(f"{key}.parameters", given, Mapping)
    for parameter in given or ():
        if parameter not in problem.parameters:
            advice = unknown("parameter", parameter, problem.parameters)
            yield f"{key}.parameters.{parameter}: must be in [parameters] too. It is an {advice}"


def _faults_of_budget(problem: "Problem") -> Iterator[str]:
    if problem.budget is None or not problem.actuators:
        return
    bounds = [
        [bounds_of(*each, own.scope) for each in own.actuators.items()]
        for own in problem.by_case.values()
    ]
    lower, upper = np.moveaxis(np.array(bounds), 2, 0)
    least = sharing_of(problem).spending(np.clip(0, lower, upper))
    if least > problem.budget:
        yield (
            f"budget: is {problem.budget:g}, but over the cases the actuators' bounds need at "
            f"least {least:g}."
        )


def shared_values(problem: "Problem") -> Iterator[tuple[str, object]]:
    """Yield each key that holds for all cases, or for all times, with its value."""
    for name in _SHARED_KEYS:
        yield name, getattr(problem, name)
    for name, actuator in problem.actuators.items():
        yield f"actuators.{name}.profile", actuator.profile
    for name, case in problem.cases.items():
        yield f"cases.{name}.weight", case.weight
    for name, point in problem.probes.items():
        yield f"probes.{name}", point
    if problem.layout is not None:
        yield from ((f"layout.{name}", value) for name, value in vars(problem.layout).items())
        yield "lower", problem.lower
        yield "upper", problem.upper
