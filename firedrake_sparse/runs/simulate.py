"""`simulate`: the state alone, for a Python program."""

from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..common.errors import InputError
from ..common.stack import entry_point
from ..common.warning import SparseWarning, issue, recorded, warn
from ..inputs.options import Options, require_suited
from ..inputs.problem import Problem
from ..inputs.simulations import doubts_about_unused, problem_without_control, with_default_marking
from ..storage.summary import StoredWarning
from .script import run_file

if TYPE_CHECKING:
    from .restore import Run

# The keywords that go to `make_mesh`.
_OF_MESH = ("maxh", "scale", "contact", "comm")


def simulate(
    problem: Problem | str | Path,
    domain: object = None,
    *,
    out: str | Path | None = None,
    set: Mapping[str, object] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    max_time: float | None = None,
    **options: Any,
) -> "Run":
    """Solve for the state with no control, on meshes that are refined for its probes and misfit.

    A problem file, or a built-in problem, is run into the directory `out`, with the keywords of
    `run`. A `Problem` needs a `domain`, takes the keywords of `adapt`, and writes nothing.
    """
    if not isinstance(problem, Problem):
        if domain is not None:
            raise InputError("domain: a problem file has its own. Give a directory as out=.")
        if options:
            raise InputError(
                f"{next(iter(options))}: with a problem file, override keys as in "
                'set={"adapt.max_dofs": 1e4}.'
            )
        return run_file("simulate", problem, out, set, resume, overwrite, max_time)
    of_files = {"out": out, "set": set, "resume": resume, "overwrite": overwrite}
    for name, value in (of_files | {"max_time": max_time}).items():
        if value:
            raise InputError(f"{name}: needs a problem file. A Problem is simulated in memory.")
    if domain is None:
        raise InputError("domain: is required with a Problem.")
    return _in_memory(problem, domain, options)


@entry_point
def _in_memory(problem: Problem, domain: Any, keywords: dict[str, Any]) -> "Run":
    from ..loop.adapt import first_model
    from ..loop.kinds import loop_for
    from .capture import history_row, reading_of
    from .conclusion import conclude
    from .restore import Run

    of_mesh = {name: keywords.pop(name) for name in _OF_MESH if name in keywords}
    problem, unused = problem_without_control(problem)
    loop = loop_for(problem, Options(**with_default_marking(keywords)))
    require_suited(loop.options, problem)
    warnings: list[SparseWarning] = []
    history = []
    readings = []
    with recorded(warnings):
        levels = loop.start(first_model(loop, domain, **of_mesh))
        for level in levels:
            history.append(history_row(level))
            readings.append(reading_of(level.solution))
        assert loop.ending is not None
        conclusion = conclude(level, history, readings, loop.ending, None)
        comm = level.mesh.comm
        issue([*doubts_about_unused(unused), *conclusion.warnings], comm.rank)
        if not conclusion.verdict.settled and comm.rank == 0:
            warn("unsettled", conclusion.verdict.message)
    stored = [StoredWarning(code=each.code, message=each.message) for each in warnings]
    verdict = asdict(conclusion.verdict)
    return Run(level=level, history=history, warnings=comm.bcast(stored), verdict=verdict)
