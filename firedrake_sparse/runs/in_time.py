"""What a run in time stores, and says, beyond a steady one."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import cast

import firedrake as fd

from ..inputs.units import Units, with_unit
from ..model.model import Model
from ..results.limits import margin_in_words
from ..solvers.in_time.comparisons import with_one_schedule
from ..solvers.in_time.solution import (
    SolutionInTime,
    StageFields,
    course_of,
    fields_of,
    range_over_time,
    steps_of,
    timeline_of,
)
from ..solvers.solution import Solution
from ..storage import directory as files
from ..storage.course import Course, TimeSummary, write_curves, write_schedule
from ..storage.readings import tolerated_change
from ..storage.snapshot import field_in_time
from ..storage.summary import Margin

_INITIAL = "initial"


def fields_to_store(solution: SolutionInTime) -> dict[str, fd.Function]:
    """Those of all stages and periods, by name."""
    given = fields_of(solution)
    lists = {"state": given.states, "adjoint": given.adjoints, "control": given.controls}
    if solution.problem.is_simulation:
        del lists["control"]
    found = {field_in_time(name, i): f for name, own in lists.items() for i, f in enumerate(own)}
    return {_INITIAL: given.initial, **found}


def stored_stage_fields(
    read: Callable[[str], fd.Function], course: Course, whole: Solution
) -> StageFields:
    """The inverse of `fields_to_store`. `whole` has the problem, and the rating."""
    stage_count = 2 * (len(course["times"]) - 1)
    period_count = len(course["switches"]) - 1

    def listed(name: str, count: int) -> list[fd.Function]:
        found = [read(field_in_time(name, index)) for index in range(count)]
        for each in found:
            each.rename(name)
        return found

    problem = whole.problem
    initial = read(_INITIAL)
    initial.rename("state")
    return StageFields(
        initial=initial,
        states=listed("state", stage_count),
        controls=(
            [whole.control] * period_count
            if problem.is_simulation
            else listed("control", period_count)
        ),
        adjoints=listed("adjoint", stage_count * problem.has_free_control),
    )


def time_summary(solution: SolutionInTime, solver: str) -> TimeSummary:
    """It is collective."""
    course = course_of(solution)
    summary = TimeSummary(
        end=course["times"][-1],
        steps=len(course["times"]) - 1,
        state_error=course["state_error"],
        schedule=course["schedule"],
        curves=solution.curves,
    )
    buildable = with_one_schedule(solution, solver) if solution.problem.has_free_control else None
    if buildable is not None:
        summary["one_schedule"] = buildable
    return summary


def fault_of_steps(solution: SolutionInTime) -> tuple[str, str] | None:
    """Why the time steps are too long, and what to do, if they are. It is collective."""
    timeline = timeline_of(solution)
    advice = "Smooth the data's jumps, or give many time.steps."
    if timeline.span.steps is not None:
        advice = "Raise time.steps, or leave it out."
    missed = timeline.data.missed_by(steps_of(solution))
    if missed:
        return f"the time steps do not follow {missed}", advice
    error = course_of(solution)["state_error"]
    if error <= tolerated_change(*range_over_time(solution)):
        return None
    return f"the time steps leave {error_in_words(error, solution.problem.units)}", advice


def error_in_words(error: float, units: Units) -> str:
    return with_unit(f"an error of about {error:.2g}", units.of_state)


def write_tables(out: Path, summary: TimeSummary, has_control: bool) -> None:
    times = summary["curves"]["times"]
    write_curves(out / files.CURVES, summary["curves"])
    if has_control:
        write_schedule(out / files.SCHEDULE, times, summary["schedule"])
    (out / files.ONE_SCHEDULE).unlink(missing_ok=True)
    if "one_schedule" in summary:
        write_schedule(out / files.ONE_SCHEDULE, times, summary["one_schedule"]["schedule"])


def time_lines(summary: TimeSummary, model: Model) -> Iterator[str]:
    """What the terminal says of the steps, and of the result with one schedule."""
    units = model.problem.units
    end = with_unit(f"{summary['end']:g}", units.of_time)
    error = error_in_words(summary["state_error"], units)
    yield f"Time: {summary['steps']} step(s) up to {end}, which leave {error}."
    buildable = summary.get("one_schedule")
    if buildable is None:
        return
    yield f"With one schedule for each actuator, as in {files.ONE_SCHEDULE}:"
    for misfit in buildable["misfits"]:
        rms, worst = (with_unit(f"{misfit[key]:.4g}", units.of_state) for key in ("rms", "worst"))
        yield f"  Misfit, {misfit['where']}: root mean square {rms}, worst {worst}"
    for margin in buildable["limits"]:
        verdict = "met" if margin["met"] else "NOT MET"
        yield f"  Limit {margin['name']}: {verdict}, {margin_in_words(model, cast(Margin, margin))}"
    if buildable["left_out"]:
        yield f"  The weakest {buildable['left_out']} actuator(s) are left off."
