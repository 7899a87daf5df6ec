"""Compile kernels side by side: while a run solves its first level, a copy of it does what follows.

The copy works on made-up fields, and leaves nothing but kernels in the caches on disk. The run
never waits for it, so whatever goes wrong there costs only time.
"""

import hashlib
import os
import signal
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import fields
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from firedrake.output import VTKFile

from .. import __version__
from ..common.subprocesses import watch_parent
from ..discretisation.patches import is_on_facets
from ..discretisation.spaces import function
from ..estimators.indicators import INDICATORS
from ..estimators.relative_errors import LevelErrors
from ..estimators.singularities import singularities_of
from ..inputs.settings import Settings, flattened
from ..meshes.internals import kernel_cache
from ..model.cost_weights import CostWeights
from ..model.model import Model
from ..schemes import control_on
from ..solvers.solution import Solution
from .capture import solution_fields

# On more cells than this, the copy's work would outweigh the compiling.
_MOST_CELLS = 200_000


@contextmanager
def rehearsing(model: Model, settings: Settings) -> Iterator[None]:
    """Keep a copy at work meanwhile, if there is a spare core and kernels may be missing."""
    spaces = model.spaces
    has_spare_core = spaces.comm.size == 1 and len(os.sched_getaffinity(0)) > 1
    is_small = spaces.total_cells <= _MOST_CELLS and model.timeline is None
    if not (has_spare_core and is_small and _is_new(settings, spaces.dim)):
        yield
        return
    copy = None
    with warnings.catch_warnings(), suppress(OSError):
        # Python warns that another thread's lock could block the copy for good.
        warnings.simplefilter("ignore", DeprecationWarning)
        copy = os.fork()
    if copy == 0:
        try:
            _detach()
            _rehearse(_made_up_solution(model.slices[0], settings.options.scheme), settings)
        finally:
            os._exit(0)
    try:
        yield
    finally:
        if copy:
            os.kill(copy, signal.SIGKILL)
            os.waitpid(copy, 0)


def _is_new(settings: Settings, dim: int) -> bool:
    """Whether no problem with these keys has used this cache. It has from now on."""
    tables = ("problem", "boundary", "loads", "contacts")
    keys = [key for key, _ in flattened(settings.tables) if key.startswith(tables)]
    kind = [__version__, dim, settings.options.scheme, settings.options.chosen_indicator, keys]
    digest = hashlib.sha256(repr(kind).encode()).hexdigest()[:16]
    try:
        (kernel_cache() / f"firedrake-sparse-{digest}-rehearsed").touch(exist_ok=False)
    except OSError:
        return False
    return True


def _detach() -> None:
    """Let go of the run's terminal, locks and sockets, and end with the run."""
    nothing = os.open(os.devnull, os.O_RDWR)
    for descriptor in list(Path("/proc/self/fd").iterdir()):
        os.dup2(nothing, int(descriptor.name))
    watch_parent()


def _made_up_solution(model: Model, scheme: str) -> Solution:
    space = model.spaces.linear
    values = np.linspace(1, 2, space.node_set.size)
    weights = CostWeights(alpha=1.0, beta=1.5)
    control, subgradient = control_on(model, scheme).respond(values, weights).fields()
    state = function(space, values)
    solved = model.at(state)
    given: dict[str, Any] = {
        "problem": model.problem,
        "scheme": scheme,
        "state": state,
        "adjoint": function(space, values),
        "control": control,
        "subgradient": subgradient,
        "cases": {},
        "_weights": weights,
        "_model": lambda: solved,
    }
    return Solution(**{entry.name: given.get(entry.name, 1) for entry in fields(Solution)})


def _rehearse(solution: Solution, settings: Settings) -> None:
    """Take the steps that follow a solve, in their order."""
    options = settings.options
    errors = LevelErrors(solution, options.weights)
    _ = errors.estimate
    INDICATORS[options.chosen_indicator](options.weights).field(errors)
    if options.chosen_marking == "predictive":
        singularities_of(solution)
    _ = solution.misfits, solution.balance
    if settings.output.fields != "none":
        written = [each for each in solution_fields(solution).values() if not is_on_facets(each)]
        with TemporaryDirectory() as folder:
            VTKFile(f"{folder}/rehearsal.pvd").write(*written, errors.estimate.indicator)
