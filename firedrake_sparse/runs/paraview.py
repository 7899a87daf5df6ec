"""solution.pvd, for ParaView."""

import re
import shutil
from functools import partial
from itertools import product
from pathlib import Path

import firedrake as fd
import numpy as np
from firedrake.output import VTKFile

from ..common.parallel import gather_rows, on_every_rank, on_root
from ..discretisation.patches import is_on_facets
from ..loop.level import Level
from ..solvers.in_time.solution import SolutionInTime
from ..solvers.solution import Solution, model_of
from ..storage.directory import FIELDS
from ..storage.snapshot import field_in_case
from ..storage.writing import write_text
from .capture import local_scene, solution_fields

_HEAD = '<?xml version="1.0"?>\n<VTKFile type="Collection" version="0.1">\n<Collection>\n'
_FOOT = "</Collection>\n</VTKFile>\n"


def write_fields(directory: Path, level: Level, keep_earlier: bool) -> None:
    """Write a level, whose time is its number.

    Each level has files of its own, since a VTKFile is for one mesh and one process.
    """
    comm = level.mesh.comm
    folder = directory / "solution"
    fields = [field for field in _fields_of(level.solution) if not is_on_facets(field)]
    fields.append(level.indicator)
    on_root(comm, lambda: folder.mkdir(exist_ok=True))
    file = on_every_rank(comm, lambda: VTKFile(str(folder / f"level{level.number}.pvd"), comm=comm))
    on_every_rank(comm, lambda: file.write(*fields))
    if not model_of(level.solution).control.place.is_distributed:
        _write_surface(folder / "surface.vtu", level.solution)
    on_root(comm, lambda: _write_index(directory, level.number, keep_earlier))
    if isinstance(level.solution, SolutionInTime):
        _write_series(folder, level.solution)


def _write_series(folder: Path, solution: SolutionInTime) -> None:
    """Write the state at each time, with the control of the step that ends there."""
    comm = solution.mesh.comm
    on_root(comm, lambda: shutil.rmtree(folder / "time", ignore_errors=True))
    file = on_every_rank(comm, lambda: VTKFile(str(folder / "time.pvd"), comm=comm))
    controls = solution.controls
    has_control = not (solution.problem.is_simulation or is_on_facets(controls[0]))
    for time, state, control in zip(
        solution.times, solution.states, [controls[0], *controls], strict=True
    ):
        fields = [_named(state, "state"), *[_named(control, "control")] * has_control]
        on_every_rank(comm, partial(file.write, *fields, time=time))


def _fields_of(solution: Solution) -> list[fd.Function]:
    """With cases, each has its own under its name, and all share the rating."""
    if not solution.cases:
        is_simulation = solution.problem.is_simulation
        return [solution.state] if is_simulation else list(solution_fields(solution).values())
    fields = [] if solution.problem.is_simulation else [_named(solution.control, "rating")]
    for case, each in solution.cases.items():
        fields += [_named(field, f"{field.name()}_{case}") for field in _fields_of(each)]
    return fields


def _named(field: fd.Function, name: str) -> fd.Function:
    return fd.Function(field.function_space(), val=field.dat, name=name)


def _write_index(directory: Path, last: int, keep_earlier: bool) -> None:
    """List the levels that are kept, and delete the files of the others."""
    entries = []
    dropped = []
    for number in range(last + 1):
        own = directory / "solution" / f"level{number}.pvd"
        if not own.exists():
            continue
        # It names its data only once they are written, so one that was cut short names none.
        data = re.search(r'file="([^"]*)"', own.read_text())
        if data and (number == last or keep_earlier):
            entries.append(f'<DataSet timestep="{number}" file="solution/{data[1]}"/>\n')
        else:
            dropped.append(own)
    write_text(directory / FIELDS, _HEAD + "".join(entries) + _FOOT)
    for own in dropped:
        own.unlink()
        shutil.rmtree(own.with_suffix(""), ignore_errors=True)


def _write_surface(path: Path, solution: Solution) -> None:
    """Write a boundary control on its own facets, each with corners of its own."""
    comm = solution.mesh.comm
    scene = local_scene(solution)
    facets = scene.facets("control_boundary")
    dim = scene.mesh.dim
    corners = [scene.on_facets(facets, weights) for weights in np.eye(dim)]
    control = np.column_stack([scene.control(at) for at in corners])
    own = {"rating" if solution.cases else "control": control}
    stored = {} if solution.cases else {"state": "state"}
    for case, name in product(solution.cases, ("control", "state")):
        stored[f"{name}_{case}"] = field_in_case(name, case)
    for shown, name in stored.items():
        own[shown] = np.column_stack([at.values(scene.fields[name]) for at in corners])
    values = {name: gather_rows(comm, rows).ravel() for name, rows in own.items()}
    points = gather_rows(comm, scene.mesh.points[facets.vertices]).reshape(-1, dim)

    def write() -> None:
        import meshio  # It is slow to import.

        cells = [("line" if dim == 2 else "triangle", np.arange(len(points)).reshape(-1, dim))]
        meshio.write(path, meshio.Mesh(np.pad(points, [(0, 0), (0, 3 - dim)]), cells, values))

    on_root(comm, write)
