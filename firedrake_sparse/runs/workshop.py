"""The files that a finished run leaves for the workshop: actuators.dxf and layout.toml."""

from pathlib import Path

import firedrake as fd

from ..common.parallel import on_root
from ..inputs.settings import Settings
from ..layouts.site import Site
from ..loop.level import Level
from ..meshes.origins import Whole, origin
from ..solvers.in_time.solution import SolutionInTime, course_of
from ..storage import directory as files
from ..storage.drawing import write_dxf
from ..storage.problem_text import problem_text
from ..storage.writing import write_text
from .capture import scene_of
from .traced import traced_actuators

_KEY = "output.drawing"
_HEADING = (
    "# The layout, with each actuator as a load. Run it with simulate, and edit it as you like.\n\n"
)


def require_drawable(settings: Settings, mesh: fd.MeshGeometry) -> None:
    """Refuse a drawing of a free control that lies in no plane, before anything is solved."""
    if settings.problem.has_free_control and settings.output.drawing == "dxf":
        on_root(mesh.comm, lambda: _site(settings, mesh))


def write_for_workshop(out: Path, settings: Settings, level: Level) -> None:
    """Write those of the files that the problem asks for. It is collective."""
    wanted = files.workshop_files(settings.tables)
    if level.layout is not None:
        on_root(level.mesh.comm, lambda: _write_layout(out, settings, level, wanted))
    elif files.DRAWING in wanted:
        _draw_free_control(out, settings, level)


def _write_layout(out: Path, settings: Settings, level: Level, wanted: set[str]) -> None:
    design = level.layout
    assert design is not None
    totals = {row["name"]: row["total"] for row in level.solution.actuators}
    course = course_of(level.solution) if isinstance(level.solution, SolutionInTime) else None
    tables = design.as_loads(files.portable_tables(settings), level.solution.actuators, course)
    write_text(out / files.LAYOUT, _HEADING + problem_text(tables))
    if files.DRAWING in wanted:
        write_dxf(out / files.DRAWING, design.drawing_of(totals), settings.problem.units)


def _draw_free_control(out: Path, settings: Settings, level: Level) -> None:
    scene = scene_of(level)

    def draw() -> None:
        assert scene is not None
        site = _site(settings, level.mesh)
        drawing = site.drawing(traced_actuators(scene, site))
        write_dxf(out / files.DRAWING, drawing, settings.problem.units)

    on_root(level.mesh.comm, draw)


def _site(settings: Settings, mesh: fd.MeshGeometry) -> Site:
    first = origin(mesh).whole.first
    return Site(Whole(first.arrays, first), settings.problem, _KEY)
