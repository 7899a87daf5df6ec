"""solution.pvd, for ParaView."""

import re
import shutil
from pathlib import Path

import numpy as np
from firedrake.output import VTKFile

from ..common.parallel import on_every_rank, on_root
from ..discretisation.patches import is_on_facets
from ..loop.level import Level
from ..reports.scene import Scene
from ..storage.directory import FIELDS
from ..storage.writing import write_text
from .capture import scene_of, solution_fields


def write_fields(directory: Path, level: Level, keep_earlier: bool) -> None:
    """A level's time is its number. Each has files of its own, since a VTKFile is for one mesh and one process."""
    comm, folder, name = level.mesh.comm, directory / "solution", f"level{level.number}"
    on_root(comm, lambda: folder.mkdir(exist_ok=True))
    file = on_every_rank(comm, lambda: VTKFile(str(folder / f"{name}.pvd"), comm=comm))
    on_every_rank(
        comm,
        lambda: file.write(
            *(field for field in solution_fields(level).values() if not is_on_facets(field))
        ),
    )
    if level.solution.problem.control_boundary is not None:
        scene = scene_of(level)
        on_root(comm, lambda: _write_surface(folder / "surface.vtu", scene) if scene else None)

    def index() -> None:
        entries, dropped = [], []
        for number in range(level.number + 1):
            if (own := folder / f"level{number}.pvd").exists():
                # It names its data only once they are written, so one that was cut short names none.
                data = re.search(r'file="([^"]*)"', own.read_text())
                if data and (number == level.number or keep_earlier):
                    entries.append(f'<DataSet timestep="{number}" file="solution/{data[1]}"/>\n')
                else:
                    dropped.append(own)
        head = '<?xml version="1.0"?>\n<VTKFile type="Collection" version="0.1">\n<Collection>\n'
        write_text(directory / FIELDS, f"{head}{''.join(entries)}</Collection>\n</VTKFile>\n")
        for own in dropped:
            own.unlink()
            shutil.rmtree(own.with_suffix(""), ignore_errors=True)

    on_root(comm, index)


def _write_surface(path: Path, scene: Scene) -> None:
    """A boundary control on its own facets, each with corners of its own."""
    import meshio  # It is slow to import.

    facets, dim = scene.facets("control_boundary"), scene.mesh.dim
    corners = [scene.on_facets(facets, weights) for weights in np.eye(dim)]
    fields = {"control": scene.control, "state": lambda at: at.values(scene.fields["state"])}
    points = np.pad(scene.mesh.points[facets.vertices].reshape(-1, dim), [(0, 0), (0, 3 - dim)])
    cells = [("line" if dim == 2 else "triangle", np.arange(len(points)).reshape(-1, dim))]
    values = {
        name: np.column_stack([field(at) for at in corners]).ravel()
        for name, field in fields.items()
    }
    meshio.write(path, meshio.Mesh(points, cells, values))
