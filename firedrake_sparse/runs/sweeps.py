"""Run the cases of a sweep."""

from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from itertools import count
from pathlib import Path

from ..common.errors import InputError, SolverError, SparseError, StoppedError
from ..common.parallel import from_root, on_every_rank, on_root
from ..common.progress import activity, progress_shown
from ..inputs.cases import Case, label, read_cases
from ..inputs.values import as_count, as_positive
from ..storage import directory as files
from ..storage.locking import locked
from ..storage.outcomes import Outcome, collect, outcome, warning_codes
from .case import run_case, validate_cases
from .console import case_line, say
from .interruption import Interruption
from .processes import run_side_by_side
from .reporting import report_or_warn
from .startup import launched, world

# A message lists at most so many failed cases. sweep.csv has them all.
_MOST_FAILURES = 10


def sweep(
    file: str | Path, out: str | Path | None = None, *, jobs: int = 1, max_time: float | None = None
) -> list[Outcome]:
    """Run the unfinished cases of a sweep file, `jobs` at a time, and return sweep.csv's rows.

    A case that fails has the `status` "failed", and raises nothing. If a signal or `max_time`
    leaves cases pending, this raises StoppedError. Under MPI, each case runs on all ranks.
    """
    file = Path(file)
    comm = world()
    out = files.default_directory(file) if out is None else Path(out)
    jobs = as_count(jobs, "jobs")
    max_time = None if max_time is None else as_positive(max_time, "max_time")
    # A launcher's rank cannot start further MPI processes: they would claim to be that rank.
    if jobs > 1 and launched():
        raise InputError(
            "jobs: under MPI, the cases run one after another on all ranks. "
            "Leave out jobs or the launcher."
        )
    cases = on_every_rank(comm, lambda: read_cases(file))
    on_root(comm, lambda: files.require_room_for_sweep(out))
    with Interruption(max_time).listening() as interruption, ExitStack() as stack:
        stack.enter_context(progress_shown(not launched()))
        todo = from_root(comm, lambda: _unfinished(out, cases))
        with activity(f"checking {len(todo)} case(s)"):
            validate_cases([cases[index] for index in todo], out)
        on_root(comm, lambda: stack.enter_context(locked(out)))
        numbers = count(len(cases) - len(todo) + 1)

        def ended(index: int) -> None:
            case = cases[index]
            codes = warning_codes(out, case)
            units = case.settings.problem.units
            line = case_line(label(case.values), outcome(out, case), codes, units)
            say(f"[{next(numbers)}/{len(cases)}] {line}")

        on_root(comm, lambda: collect(out, cases))
        if launched():
            _run_in_turn(out, cases, todo, interruption, ended)
        else:
            on_root(
                comm, lambda: run_side_by_side(file, out, cases, todo, jobs, interruption, ended)
            )
        stopped = interruption.agreed(comm)
        rows = from_root(comm, lambda: collect(out, cases) if stopped else finish(out, cases))
    pending = [row for row in rows if row["status"] == "pending"]
    if pending:
        if stopped:
            why = f"the sweep was stopped ({interruption.cause})"
        else:
            why = f"see {out / str(pending[0]['directory'])}"
        raise StoppedError(
            f"{len(pending)} case(s) are pending: {why}. Run the same command again to go on."
        )
    return rows


def finish(out: Path, cases: list[Case]) -> list[Outcome]:
    """Write sweep.csv and the sweep's report, and return the rows."""
    out.mkdir(parents=True, exist_ok=True)
    rows = collect(out, cases)
    if any(case.settings.output.report for case in cases):
        report_or_warn(out)
    return rows


def require_success(rows: list[Outcome], out: Path) -> None:
    """Raise a SolverError that lists the failed cases, if there are any."""
    failed = [row for row in rows if row["status"] == "failed"]
    if not failed:
        return
    lines = [f"{len(failed)} of {len(rows)} case(s) failed:"]
    for row in failed[:_MOST_FAILURES]:
        lines.append(f"  {out / str(row['directory'])}: {row['message']}")
    raise SolverError("\n".join(lines))


def _unfinished(out: Path, cases: list[Case]) -> list[int]:
    statuses = [outcome(out, case)["status"] for case in cases]
    return [index for index, status in enumerate(statuses) if status != "finished"]


def _run_in_turn(
    out: Path,
    cases: list[Case],
    todo: list[int],
    interruption: Interruption,
    ended: Callable[[int], None],
) -> None:
    """Run the cases one after another, each on all ranks."""
    comm = world()
    for index in todo:
        # The time limit spares the first case, so that every try gets further.
        if interruption.agreed(comm, count_time=index != todo[0]):
            break
        with suppress(SparseError):  # It is in the case's summary.
            run_case(cases[index], out, interruption)
        on_root(comm, partial(ended, index))
