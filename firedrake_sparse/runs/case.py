"""One case of a sweep: check it, and run it in this process."""

import json
from functools import partial
from pathlib import Path

from ..common.errors import InputError
from ..common.parallel import from_root, on_root
from ..inputs.cases import Case, label
from ..inputs.settings import with_tables
from ..storage.directory import CHECKPOINT
from ..storage.identity import require_same_problem
from ..storage.outcomes import outcome
from ..storage.snapshot import read_snapshot
from ..storage.summary import record_failure
from .interruption import Interruption
from .startup import load_firedrake, loading, world


def validate_cases(cases: list[Case], out: Path) -> None:
    """Check each case on its mesh, and against what its directory already holds."""
    if not cases:
        return
    load_firedrake()
    from ..meshes.interfaces import regions_of
    from .check import mesh_for, validate

    # Cases with the same domain follow each other, and so share one mesh.
    by_domain = sorted(cases, key=lambda case: json.dumps(case.settings.tables["domain"]))
    mesh_key = None
    mesh = None
    for case in by_domain:
        try:
            settings = case.settings
            limit = None if settings.problem.has_free_control else settings.options.dof_limit
            own_key = (settings.domain, regions_of(settings.problem.contacts), limit)
            if own_key != mesh_key:
                mesh_key = own_key
                mesh = mesh_for(case.settings)
            validate(case.settings, mesh)
            on_root(world(), partial(_require_resumable, case, out / case.name))
        except InputError as error:
            raise InputError(f"case {label(case.values)}: {with_tables(str(error))}") from None


def _require_resumable(case: Case, directory: Path) -> None:
    if (directory / CHECKPOINT).exists():
        stored = read_snapshot(directory)
        try:
            require_same_problem(case.settings, stored)
        except InputError as error:
            raise InputError(f"{error} Remove {directory}, or give another --out.") from None


def run_case(case: Case, out: Path, interruption: Interruption) -> None:
    """Run a case unless it has finished. It resumes from its checkpoint, or else starts again."""
    directory = out / case.name
    comm = world()
    if from_root(comm, lambda: outcome(out, case)["status"]) == "finished":
        return
    with loading():
        load_firedrake()
        from .run import run_into

    resumable = from_root(comm, (directory / CHECKPOINT).exists)
    try:
        run_into(case.settings, directory, interruption, resume=resumable, overwrite=not resumable)
    except InputError as error:
        message = with_tables(str(error))
        if not resumable:
            on_root(comm, lambda: record_failure(directory, "bad_input", message))
        raise
