"""`adapt`: the loop, for a Python program."""

import inspect
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import firedrake as fd
from mpi4py import MPI

from ..common.errors import require_type
from ..common.stack import entry_point
from ..common.warning import issue, warn
from ..geometry.sources import Source
from ..inputs.faults import require_control
from ..inputs.options import Options, require_suited
from ..inputs.problem import Problem
from ..inputs.simulations import with_default_marking
from ..model.model import Model
from ..results.doubts import doubts_about_model
from ..solvers.solution import require_limits
from .adaptivity import Loop
from .kinds import loop_for
from .level import Level

P = ParamSpec("P")
Result = TypeVar("Result")


def _with_options(function: Callable[P, Result]) -> Callable[P, Result]:
    """Put the keys of `Options` into its signature, in place of `**options`."""
    signature = inspect.signature(function)
    own = [each for each in signature.parameters.values() if each.kind is not each.VAR_KEYWORD]
    keys = [
        each
        for name, each in inspect.signature(Options).parameters.items()
        if name not in signature.parameters
    ]
    parameters = sorted([*keys, *own], key=lambda each: each.kind)
    function.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    return function


@entry_point
@_with_options
def adapt(
    problem: Problem,
    domain: Source | fd.MeshGeometry,
    scheme: str = Options.scheme,
    *,
    maxh: float | None = None,
    scale: float | None = None,
    contact: str | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
    **options: Any,
) -> Iterator[Level]:
    """Yield a `Level` for each mesh, until a tolerance or a limit is reached.

    `domain` is a Firedrake mesh, or whatever `make_mesh` takes, with its keywords. The other
    keywords are the problem file's. It warns if the loop ends short of a tolerance, or of a
    formula's small feature, or at the floor on a cell's size. It raises `StoppedError` if the next
    level would not fit in memory, and `LimitsError` if the last does not keep the limits.
    """
    require_type("problem", problem, Problem)
    if problem.time is not None:
        options = with_default_marking(options)
    loop = loop_for(problem, Options(scheme=scheme, **options))
    require_control(problem)
    require_suited(loop.options, problem)
    first = first_model(loop, domain, maxh=maxh, scale=scale, contact=contact, comm=comm)

    def levels(start: Iterator[Level]) -> Iterator[Level]:
        # Each level is computed inside an entry point, but the caller's own code is not.
        for level in iter(entry_point(lambda: next(start, None)), None):
            yield level
        if loop.ending and loop.ending.falls_short:
            warn("unsettled", str(loop.ending))
        require_limits(level.solution)

    return levels(loop.start(first))


def first_model(loop: Loop, domain: Source | fd.MeshGeometry, **of_mesh: Any) -> Model:
    """Mesh a domain, check the loop's problem on it, and issue the warnings that need no solve."""
    first = loop.check(loop.first_mesh(domain, **of_mesh))
    issue(doubts_about_model(first), first.spaces.comm.rank)
    return first
