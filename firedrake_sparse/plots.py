"""The report's plots, one to a matplotlib Axes.

Each function draws on `axes`, or on a new figure, and returns the Axes. A source is an output directory, which
needs no Firedrake, or a result in memory. With the latter the call is collective: rank 0 draws, and the others
get None.
"""

import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias, cast

from matplotlib.axes import Axes

from .common.errors import InputError, require_choice
from .common.parallel import on_root
from .reports import comparisons, curves, painters, records
from .reports.actuators import draw_actuators
from .reports.scene import PlaneChoice, Scene, View
from .reports.style import new_figure
from .reports.support import draw_support
from .storage.directory import SUMMARY, is_sweep, require_run
from .storage.snapshot import read_snapshot
from .storage.writing import read_json

if TYPE_CHECKING:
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


def plot_actuators(source: Fields, *, axes: Axes | None = None) -> Axes | None:
    """The part, with its actuators numbered. A 3D part is drawn see-through, on ordinary Axes."""
    return _with_scene(source, lambda scene: _draw(lambda on: draw_actuators(scene, on), axes))


def plot_control(
    source: Fields, *, plane: PlaneChoice = None, axes: Axes | None = None
) -> Axes | None:
    """The control, white where it is zero. In 3D, `plane` is "x", "y", "z", or a pair such as ("z", 0.5)."""
    return _plot_field(painters.control, source, plane, axes)


def plot_sets(
    source: Fields, *, plane: PlaneChoice = None, axes: Axes | None = None
) -> Axes | None:
    """Where the control is zero, free, or at a bound."""
    return _plot_field(painters.sets, source, plane, axes)


def plot_state(
    source: Fields, *, plane: PlaneChoice = None, axes: Axes | None = None
) -> Axes | None:
    """The state."""
    return _plot_field(painters.state, source, plane, axes)


def plot_target(
    source: Fields, *, plane: PlaneChoice = None, axes: Axes | None = None
) -> Axes | None:
    """The target's cell means, where it is observed."""
    return _plot_field(painters.target, source, plane, axes)


def plot_adjoint(
    source: Fields, *, plane: PlaneChoice = None, axes: Axes | None = None
) -> Axes | None:
    """The adjoint, with the lines |p| = β."""
    return _plot_field(painters.adjoint, source, plane, axes)


def plot_mesh(
    source: Fields, *, plane: PlaneChoice = None, axes: Axes | None = None
) -> Axes | None:
    """The mesh's edges, or its cells' sizes if it is too fine for that."""
    return _plot_field(painters.mesh, source, plane, axes)


def plot_indicator(
    source: Fields, *, plane: PlaneChoice = None, axes: Axes | None = None
) -> Axes | None:
    """The error indicators, which a Solution does not have."""
    return _plot_field(painters.indicator, source, plane, axes)


def plot_support(source: Fields, *, axes: Axes | None = None) -> Axes | None:
    """Where a 3D control is not zero, as a solid. `axes` must have projection="3d"."""
    return _with_scene(source, lambda scene: _draw(lambda on: draw_support(scene, on), axes, "3d"))


def plot_convergence(
    source: Levels, quantity: str = "estimator", *, axes: Axes | None = None
) -> Axes | None:
    """The "estimator" or the "error" against Ndof: with its parts for a run, and by case for a sweep's directory."""
    require_choice("quantity", quantity, curves.QUANTITIES)
    if isinstance(source, str | os.PathLike) and is_sweep(Path(source)):
        sweep = records.read_sweep(Path(source))
        return _draw(lambda on: comparisons.draw_overlay(sweep, quantity, on), axes)
    return _plot_series(
        source, quantity, lambda series, on: curves.draw_convergence(series, quantity, on), axes
    )


def plot_effectivity(source: Levels, *, axes: Axes | None = None) -> Axes | None:
    """The estimator over the error, against Ndof."""
    return _plot_series(source, "error", curves.draw_effectivity, axes)


def plot_times(source: str | Path, *, axes: Axes | None = None) -> Axes:
    """The seconds that the run in a directory spent in each phase."""
    seconds = read_json(require_run(_directory(source)) / SUMMARY).get("seconds") or {}
    return _draw(lambda on: curves.draw_times(seconds, on), axes)


def plot_tradeoff(
    source: str | Path,
    quantity: str = "support",
    *,
    against: str | None = None,
    axes: Axes | None = None,
) -> Axes:
    """A sweep's "misfit", "control_l1" or "support" against one of its grid's keys, such as "problem.beta"."""
    sweep = records.read_sweep(_directory(source))
    key = against or comparisons.swept_key(sweep)
    return _draw(lambda on: comparisons.draw_tradeoff(sweep, quantity, key, on), axes)


def plot_power(source: str | Path, *, axes: Axes | None = None) -> Axes:
    """A sweep's misfit against the ‖u‖₁ that each case spends."""
    sweep = records.read_sweep(_directory(source))
    return _draw(
        lambda on: comparisons.draw_against_power(sweep, comparisons.swept_key(sweep), on), axes
    )


def _directory(source: str | Path) -> Path:
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"source: must be an output directory, not {source!r:.60}.")
    return Path(source)


def _draw(draw: Callable[[Axes], None], axes: Axes | None, projection: str | None = None) -> Axes:
    axes = new_figure(6.4, 4.8).add_subplot(projection=projection) if axes is None else axes
    draw(axes)
    return axes


def _plot_field(
    paint: painters.Painter, source: Fields, plane: PlaneChoice, axes: Axes | None
) -> Axes | None:
    def draw(scene: Scene, on: Axes) -> None:
        if scale := paint(View(scene, scene.plane(plane), 800), on):
            scale.show([on])

    return _with_scene(source, lambda scene: _draw(lambda on: draw(scene, on), axes))


def _with_scene(source: Fields, use: Callable[[Scene], Axes]) -> Axes | None:
    if isinstance(source, str | os.PathLike):
        return use(Scene.stored(read_snapshot(require_run(Path(source)))))
    from .loop.level import Level
    from .runs.capture import scene_of
    from .runs.restore import Run
    from .solvers.solution import Solution

    result = source.level if isinstance(source, Run) else source
    if not isinstance(result, Level | Solution):
        raise InputError(
            f"source: must be an output directory, a Solution, a Level or a Run, not {source!r:.60}."
        )
    scene = scene_of(result)
    return on_root(result.mesh.comm, lambda: use(cast(Scene, scene)))


def _plot_series(
    source: Levels, needs: str, draw: Callable[[records.Series, Axes], None], axes: Axes | None
) -> Axes | None:
    def plot(series: records.Series) -> Axes:
        if series.rows and not series.has(needs):
            raise InputError(
                "the run has no true errors. They need an exact solution, and errors switched on."
            )
        return _draw(lambda on: draw(series, on), axes)

    if isinstance(source, str | os.PathLike):
        return plot(records.read_series(require_run(Path(source))))
    from .loop.level import Level
    from .runs.capture import history_row
    from .runs.restore import Run

    if isinstance(source, Run):
        last, rows = source.level, source.history
    else:
        levels = list(source) if isinstance(source, Iterable) else []
        if not levels or not all(isinstance(level, Level) for level in levels):
            raise InputError(
                f"source: must be an output directory, a Run, or one or more Levels, not {source!r:.60}."
            )
        last, rows = levels[-1], [history_row(level) for level in levels]
    series = records.Series(rows, last.solution.scheme, last.mesh.coordinates.ufl_shape[0])
    return on_root(last.mesh.comm, lambda: plot(series))
