"""A problem in time: its keys, and the steady problem that its data make at each instant."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import TYPE_CHECKING, Annotated, Any

from ..common.errors import InputError
from .entries import entries_of, is_listed, is_nonlinear
from .expressions import COORDINATES, STATE, Formula, Name, Operation, names_in, parts_without
from .keys import Key, Number, Unread, is_sensitivity
from .load_cases import shared_values
from .scope import Derived, Scope, as_written, read_time_table, texts_in, words_in
from .state_tables import StateTable
from .time_tables import STEP_COLUMNS, TIME, TimeTable, is_time_table
from .values import as_count, as_number, as_positive, constant_value

if TYPE_CHECKING:
    from .problem import Problem

STEADY = "steady"
# No run has more steps.
MOST_STEPS = 2000
# The keys of a problem in which a table of times may stand for a number.
TABULATED = (
    "target",
    "source",
    "lower",
    "upper",
    "diffusion",
    "reaction",
    "boundary",
    "loads",
    "contacts",
    "actuators",
    "limits",
)
# The keys that hold formulas, beside those of data.
_OTHER_FORMULAS = ("nonlinearity", "total", "lower", "upper", "sensors")


@dataclass(frozen=True, kw_only=True)
class Time:
    """The state starts from `initial` at time 0, and runs until `end`.

    `initial` is a number, an expression, a table by region, or "steady" for the state that has no
    control. The misfit is taken as `observe` says: at "all" times, at the "end", or in an interval.
    """

    end: Annotated[Number, Key("the last time")]
    initial: Annotated[Unread, Key('the state at time 0, or "steady"')]
    observe: Annotated[Unread, Key('"all", "end", or an interval')] = None
    steps: Annotated[Number | None, Key("so many equal steps (default: as needed)")] = None


@dataclass(frozen=True)
class Span:
    """The numbers that a `Time` stands for. `observed` is an interval, or None for the end."""

    end: float
    observed: tuple[float, float] | None
    steps: int | None


def span_of(problem: "Problem") -> Span:
    time = problem.time
    assert time is not None
    scope = problem.scope
    end = as_positive(as_number(time.end, "time.end", scope), "time.end")
    steps = None
    if time.steps is not None:
        steps = as_count(as_number(time.steps, "time.steps", scope), "time.steps")
        if steps > MOST_STEPS:
            raise InputError(f"time.steps: must be at most {MOST_STEPS}, not {steps}.")
    return Span(end, _observed(time.observe, end, scope), steps)


def _observed(given: Any, end: float, scope: Scope) -> tuple[float, float] | None:
    if given is None or (isinstance(given, str) and given in ("all", "end")):
        return None if given == "end" else (0.0, end)
    if not is_listed(given) or len(given) != 2:
        raise InputError(f'time.observe: must be "all", "end" or [from, to], not {given!r:.60}.')
    first, last = (as_number(each, "time.observe", scope) for each in given)
    if not 0 <= first < last <= end:
        raise InputError(
            f"time.observe: must be an interval within the run, from 0 to {end:g}, "
            f"not [{first:g}, {last:g}]."
        )
    return first, last


def starts_steady(problem: "Problem") -> bool:
    """Return whether the initial state is the steady one, and no parameter of that name."""
    initial = problem.time and problem.time.initial
    is_named = isinstance(initial, str) and initial.strip() == STEADY
    return is_named and STEADY not in (*problem.scope.parameters, *problem.scope.fields)


def with_time_tables(value: object, key: str, scope: Scope) -> object:
    """Read the tables of times that stand anywhere in a value."""

    def read(given: object, own_key: str) -> Any:
        written: Any = as_written(given)
        return read_time_table(written, own_key, scope) if is_time_table(written) else given

    return _mapped(value, key, read)


def problem_at(problem: "Problem", time: float) -> "Problem":
    """Return the steady problem that has the data of an instant. It has no budget of its own."""

    def value(given: object, _: str) -> Any:
        return float(given.at(time)) if isinstance(given, TimeTable) else given

    keys = {name: _mapped(getattr(problem, name), name, value) for name in TABULATED}
    keys["parameters"] = _mapped(problem.parameters, "", value) | {TIME: time}
    if problem.budget is not None:
        keys |= {"budget": None, "beta": 0}
    with naming_time(time):
        return replace(problem, time=None, capacity=None, sparsity=None, **keys)


@contextmanager
def naming_time(time: float, only_if: bool = True) -> Iterator[None]:
    """Say at which time any fault of the input was found."""
    try:
        yield
    except InputError as error:
        if not only_if:
            raise
        lines = [f"{line} (At t = {time:.6g}.)" for line in str(error).splitlines()]
        raise InputError("\n".join(lines)) from None


def time_tables_of(problem: "Problem") -> list[TimeTable]:
    values = [*problem.parameters.values(), *(datum for _, _, datum in entries_of(problem))]
    return [value for value in values if isinstance(value, TimeTable)]


def formulas_in_time(problem: "Problem") -> Iterator[tuple[str, Formula]]:
    """Yield each formula that uses t, after its key. Parameters that follow t are spelled out."""
    scope = problem.scope

    def spelled_out(formula: Formula) -> Formula:
        if isinstance(formula, Operation):
            return Operation(formula.name, tuple(map(spelled_out, formula.operands)))
        if isinstance(formula, Name) and formula.name in scope.timed:
            value = scope.parameters[formula.name]
            if isinstance(value, Derived):
                return spelled_out(scope.parse(value.text, formula.name))
        return formula

    for key, declaration, datum in entries_of(problem):
        names_file = declaration.name == "sensors" and not is_listed(datum)
        if names_file or not (declaration.is_datum or declaration.name in _OTHER_FORMULAS):
            continue
        for text in texts_in(vars(datum) if isinstance(datum, StateTable) else datum):
            if scope.timed.intersection(words_in(text)):
                formula = spelled_out(scope.parse(text, key, of_state=True))
                if TIME in names_in(formula):
                    yield key, formula


def clocks_of(formula: Formula, scope: Scope) -> list[Formula]:
    """Return the largest parts of a formula that change with t, and not in space."""
    parts = parts_without(formula, {*COORDINATES, *scope.fields, STATE})
    return [part for part in parts if TIME in names_in(part)]


def faults_of_time(problem: "Problem") -> Iterator[str]:
    """Yield a message for each fault that can be seen without a mesh."""
    if problem.time is None:
        if problem.capacity is not None:
            yield "capacity: needs [time]."
        return
    if problem.capacity is None:
        yield "capacity: is required with [time]. For heat it is density times specific heat."
    missing = [name for name in ("end", "initial") if getattr(problem.time, name) is None]
    if missing:
        yield from (f"time.{name}: is required." for name in missing)
        return
    yield from _clashes(problem)
    yield from faults_of_constants(_constants(problem), problem)
    try:
        span = span_of(problem)
        _require_initial(problem)
    except InputError as error:
        yield str(error)
        return
    for table in time_tables_of(problem):
        first = table.times[0]
        last = table.times[-1]
        if first > 0 or last < span.end:
            yield (
                f"{table.key}: its times go from {first:g} to {last:g}, but must cover the run, "
                f"from 0 to {span.end:g}."
            )


def faults_of_constants(values: Iterable[tuple[str, object]], problem: "Problem") -> Iterator[str]:
    """Yield a message for each of these keys whose value changes with time."""
    for key, value in values:
        if isinstance(value, TimeTable) or problem.scope.timed.intersection(words_in(value)):
            yield f"{key}: holds for the whole run, so it cannot change with time."


def _constants(problem: "Problem") -> Iterator[tuple[str, object]]:
    yield from shared_values(problem)
    yield from ((f"time.{name}", value) for name, value in vars(problem.time).items())
    yield "capacity", problem.capacity
    yield "sensor_scale", problem.sensor_scale


def _require_initial(problem: "Problem") -> None:
    assert problem.time is not None
    initial = problem.time.initial
    if isinstance(initial, Mapping):
        for tag, entry in initial.items():
            constant_value(entry, f"time.initial.{tag}", problem.scope)
    elif not starts_steady(problem):
        constant_value(initial, "time.initial", problem.scope)


def _clashes(problem: "Problem") -> Iterator[str]:
    assert problem.time is not None
    if problem.cases:
        yield "cases: cannot be used with [time]. Sweep over their parameters instead."
    if problem.exact is not None:
        yield "exact: cannot be used with [time]."
    if is_sensitivity(problem.beta_weight, problem.scope):
        yield "beta_weight: the sensitivity cannot be used with [time]."
    if problem.misfit == "worst":
        yield 'misfit: "worst" cannot be used with [time]. State the band in [limits].'
    if is_nonlinear(problem) and not problem.is_simulation:
        yield (
            "time: a control cannot be optimised in time with radiation, a nonlinearity or a "
            "conductivity that depends on the state. Linearise those, and check with simulate."
        )
    if problem.time.observe is not None and not problem.has_misfit:
        yield "time.observe: needs a target or sensors."
    for name in STEP_COLUMNS:
        if name in problem.actuators:
            yield f"actuators.{name}: schedule.csv has a column of that name. Choose another."
    if problem.layout is not None and not problem.has_misfit:
        yield "layout: needs a target or sensors with [time]."


def _mapped(value: Any, key: str, change: Callable[[object, str], Any]) -> Any:
    """Apply a `change` to a value, or else to all that its tables and records hold."""
    changed = change(value, key)
    if changed is not value:
        return changed
    if isinstance(value, Mapping):
        return {name: _mapped(entry, f"{key}.{name}", change) for name, entry in value.items()}
    if is_dataclass(value) and not isinstance(value, type):
        own = {each.name: getattr(value, each.name) for each in fields(value)}
        new = _mapped(own, key, change)
        different = {name: entry for name, entry in new.items() if entry is not own[name]}
        return replace(value, **different) if different else value
    return value
