"""The report's plots, one to a matplotlib Axes.

Each function draws on `axes`, or on a new figure, and returns the Axes. A source is an output
directory, which needs no Firedrake, or a result in memory. With the latter the call is collective:
rank 0 draws, and the others get None.
"""

import os
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias, cast

from matplotlib.axes import Axes

from .common.errors import InputError, require_choice
from .common.parallel import on_root
from .inputs.values import as_tags
from .reports import comparisons, curves, painters, records
from .reports.actuators import draw_actuators
from .reports.labels import Labels
from .reports.scene import PlaneChoice, Scene, View
from .reports.style import new_figure
from .reports.support import draw_support
from .storage.directory import SUMMARY, is_sweep, require_run
from .storage.snapshot import read_snapshot
from .storage.writing import read_json

if TYPE_CHECKING:
    from .inputs.problem import Problem
    from .loop.level import Level
    from .runs.restore import Run
    from .solvers.solution import Solution

__all__ = [
    "plot_actuators",
    "plot_adjoint",
    "plot_control",
    "plot_convergence",
    "plot_effectivity",
    "plot_indicator",
    "plot_mesh",
    "plot_power",
    "plot_sets",
    "plot_state",
    "plot_support",
    "plot_target",
    "plot_times",
    "plot_tradeoff",
]

Fields: TypeAlias = "str | Path | Solution | Level | Run"
Levels: TypeAlias = "str | Path | Iterable[Level] | Run"

# Along a field's longer side. These are more than the report's, as a plot may be shown larger.
_PIXELS = 800


def plot_actuators(source: Fields, *, axes: Axes | None = None) -> Axes | None:
    """Draw the part, with its actuators numbered. A 3D part is see-through, on ordinary Axes."""
    return _plot_scene(draw_actuators, source, axes)


def plot_control(
    source: Fields, *, plane: PlaneChoice = None, axes: Axes | None = None
) -> Axes | None:
    """Draw the control, white where it is zero.

    In 3D, `plane` is "x", "y", "z", or a pair such as ("z", 0.5).
    """
    return _plot_field(painters.control, source, plane, axes)


def plot_sets(
    source: Fields, *, plane: PlaneChoice = None, axes: Axes | None = None
) -> Axes | None:
    """Draw where the control is zero, free, or at a bound."""
    return _plot_field(painters.sets, source, plane, axes)


def plot_state(
    source: Fields, *, plane: PlaneChoice = None, axes: Axes | None = None
) -> Axes | None:
    """Draw the state."""
    return _plot_field(painters.state, source, plane, axes)


def plot_target(
    source: Fields, *, plane: PlaneChoice = None, axes: Axes | None = None
) -> Axes | None:
    """Draw the target's cell means, where it is observed."""
    return _plot_field(painters.target, source, plane, axes)


def plot_adjoint(
    source: Fields, *, plane: PlaneChoice = None, axes: Axes | None = None
) -> Axes | None:
    """Draw the adjoint, with the lines |p| = β."""
    return _plot_field(painters.adjoint, source, plane, axes)


def plot_mesh(
    source: Fields, *, plane: PlaneChoice = None, axes: Axes | None = None
) -> Axes | None:
    """Draw the mesh's edges, or its cells' sizes if it is too fine for that."""
    return _plot_field(painters.mesh, source, plane, axes)


def plot_indicator(
    source: Fields, *, plane: PlaneChoice = None, axes: Axes | None = None
) -> Axes | None:
    """Draw the error indicators, which a Solution does not have."""
    return _plot_field(painters.indicator, source, plane, axes)


def plot_support(source: Fields, *, axes: Axes | None = None) -> Axes | None:
    """Draw where a 3D control is not zero, as a solid. `axes` must have projection="3d"."""
    return _plot_scene(draw_support, source, axes, projection="3d")


def plot_convergence(
    source: Levels, quantity: str = "estimator", *, axes: Axes | None = None
) -> Axes | None:
    """Draw the "estimator" or the "error" against Ndof.

    A run has a curve for each part of it, and a sweep's directory has one for each case.
    """
    require_choice("quantity", quantity, curves.QUANTITIES)
    if isinstance(source, str | os.PathLike) and is_sweep(Path(source)):
        sweep = records.read_sweep(Path(source))
        return _draw(partial(comparisons.draw_overlay, sweep, quantity), axes)

    def draw(series: records.Series, on: Axes) -> None:
        curves.draw_convergence(series, quantity, on)

    return _plot_series(draw, source, quantity, axes)


def plot_effectivity(source: Levels, *, axes: Axes | None = None) -> Axes | None:
    """Draw the estimator over the error, against Ndof."""
    return _plot_series(curves.draw_effectivity, source, "error", axes)


def plot_times(source: str | Path, *, axes: Axes | None = None) -> Axes:
    """Draw the seconds that the run in a directory spent in each phase."""
    directory = require_run(_directory(source))
    seconds = read_json(directory / SUMMARY).get("seconds") or {}
    return _draw(partial(curves.draw_times, seconds), axes)


def plot_tradeoff(
    source: str | Path,
    quantity: str = "support",
    *,
    against: str | None = None,
    axes: Axes | None = None,
) -> Axes:
    """Draw a figure of a sweep's cases.

    `quantity` is "misfit", "rms", "worst", "control_l1", "support", "state_lowest",
    "state_highest" or "probes.NAME". `against` is one of the keys of its grid, such as
    "problem.beta".
    """
    sweep = records.read_sweep(_directory(source))
    key = against or comparisons.swept_key(sweep)
    return _draw(partial(comparisons.draw_tradeoff, sweep, quantity, key), axes)


def plot_power(source: str | Path, *, axes: Axes | None = None) -> Axes:
    """Draw a sweep's misfit against the ‖u‖₁ that each case spends."""
    sweep = records.read_sweep(_directory(source))
    key = comparisons.swept_key(sweep)
    return _draw(partial(comparisons.draw_against_power, sweep, key), axes)


def _directory(source: str | Path) -> Path:
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"source: must be an output directory, not {source!r:.60}.")
    return Path(source)


def _draw(draw: Callable[[Axes], None], axes: Axes | None, projection: str | None = None) -> Axes:
    """Call `draw` on the Axes, or on those of a new figure, and return them."""
    if axes is None:
        axes = new_figure(6.4, 4.8).add_subplot(projection=projection)
    draw(axes)
    return axes


def _plot_field(
    paint: painters.Painter, source: Fields, plane: PlaneChoice, axes: Axes | None
) -> Axes | None:
    def draw(scene: Scene, on: Axes) -> None:
        if paint not in (painters.control, painters.mesh, painters.indicator):
            scene.require_no_cases()
        if paint in (painters.sets, painters.adjoint):
            scene.require_steady()
        view = View(scene, scene.plane(plane), _PIXELS)
        scale = paint(view, on)
        if scale:
            scale.show([on])

    return _plot_scene(draw, source, axes)


def _plot_scene(
    draw: Callable[[Scene, Axes], None],
    source: Fields,
    axes: Axes | None,
    projection: str | None = None,
) -> Axes | None:
    """Read a source's fields, or gather them on rank 0, and draw them."""

    def plot(scene: Scene) -> Axes:
        return _draw(partial(draw, scene), axes, projection)

    if isinstance(source, str | os.PathLike):
        snapshot = read_snapshot(require_run(Path(source)))
        return plot(Scene.stored(snapshot))

    # These load Firedrake.
    from .loop.level import Level
    from .runs.capture import scene_of
    from .runs.restore import Run
    from .solvers.solution import Solution

    result = source.level if isinstance(source, Run) else source
    if not isinstance(result, Level | Solution):
        raise InputError(
            "source: must be an output directory, a Solution, a Level or a Run, "
            f"not {source!r:.60}."
        )
    scene = scene_of(result)
    problem = (result.solution if isinstance(result, Level) else result).problem
    return on_root(result.mesh.comm, lambda: plot(_described(cast(Scene, scene), problem)))


def _described(scene: Scene, problem: "Problem") -> Scene:
    """Return the scene with its problem's units and names."""
    sides = problem.control_boundary
    return replace(
        scene,
        labels=Labels(problem.units, scene.mesh.dim, scene.acts_on_boundary),
        is_simulation=problem.is_simulation,
        has_given_actuators=bool(problem.actuators),
        control_sides=() if sides is None else as_tags(sides),
    )


def _plot_series(
    draw: Callable[[records.Series, Axes], None], source: Levels, column: str, axes: Axes | None
) -> Axes | None:
    """Read or collect a source's history, which must have figures in `column`, and draw it."""

    def plot(series: records.Series) -> Axes:
        if series.rows and not series.has(column):
            raise InputError(
                "the run has no true errors. They need an exact solution, and errors switched on."
            )
        return _draw(partial(draw, series), axes)

    if isinstance(source, str | os.PathLike):
        return plot(records.read_series(require_run(Path(source))))

    # These load Firedrake.
    from .loop.level import Level
    from .runs.capture import history_row
    from .runs.restore import Run

    if isinstance(source, Run):
        last = source.level
        rows = source.history
    else:
        levels = list(source) if isinstance(source, Iterable) else []
        if not levels or not all(isinstance(level, Level) for level in levels):
            raise InputError(
                "source: must be an output directory, a Run, or one or more Levels, "
                f"not {source!r:.60}."
            )
        last = levels[-1]
        rows = [history_row(level) for level in levels]
    dim = last.mesh.coordinates.ufl_shape[0]
    is_simulation = last.solution.problem.is_simulation
    series = records.Series(rows, last.solution.scheme, dim, is_simulation=is_simulation)
    return on_root(last.mesh.comm, lambda: plot(series))
