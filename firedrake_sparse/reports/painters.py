"""Draw one field of a view on an Axes. The colour scales span the whole mesh, so that slices share them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import Collection
from matplotlib.colors import Colormap, ListedColormap, LogNorm, Normalize
from matplotlib.image import AxesImage

from ..common.errors import InputError
from ..inputs.expressions import COORDINATES
from .scene import Set, View
from .style import BLUE, CONTROL_COLOURS, OUTSIDE, RED, log_ticks
from .surfaces import draw_pieces, pieces

_SETS = {
    Set.UNCONTROLLED: ("no control", "#b9b29b"),
    Set.LOWER: ("lower bound", BLUE),
    Set.NEGATIVE: ("free, u < 0", "#a6cee3"),
    Set.ZERO: ("zero", "white"),
    Set.POSITIVE: ("free, u > 0", "#f7b799"),
    Set.UPPER: ("upper bound", RED),
}
# By dimension. With more cells, the edges would merge into a blot.
_MOST_CELLS_AS_LINES = {2: 20_000, 3: 100_000}
# On a finer mesh, only cells that are this many pixels across show their edges.
_FEWEST_PIXELS = {2: 6, 3: 20}
# Shares of a field's peak: the range from which it is drawn around zero, and below which it is constant.
_NEAR_ZERO, _CONSTANT = 0.9, 1e-9


@dataclass(frozen=True)
class Scale:
    """What a colour bar shows. `names` are those of the whole numbers from its lowest colour up."""

    image: AxesImage | Collection
    label: str
    names: Sequence[str] = ()

    def show(self, beside: Sequence[Axes]) -> None:
        bar = beside[0].figure.colorbar(self.image, ax=list(beside), label=self.label)
        if self.names:
            bar.set_ticks(list(range(len(_SETS) - len(self.names), len(_SETS))), labels=self.names)
        elif isinstance(self.image.norm, LogNorm):
            log_ticks(bar.ax.yaxis)
        elif self.image.cmap is CONTROL_COLOURS:
            bar.ax.axhline(0, color="white", linewidth=7)
        else:
            bar.ax.ticklabel_format(
                axis="y", useOffset=False
            )  # 293.1 reads better than 0.1 + 2.93e2.


def control(view: View, axes: Axes) -> Scale:
    if view.scene.acts_on_boundary:
        return _on_boundary(
            view, axes, "control_boundary", CONTROL_COLOURS, "control u, on the boundary"
        )
    u = view.scene.control(view.raster)
    peak = max(view.scene.peak("control"), np.abs(u).max(initial=0))
    image = _show(view, axes, u, CONTROL_COLOURS, _centred(peak))
    zero = np.ma.masked_where(
        ~view.raster.image(u == 0).filled(False), np.zeros(view.raster.inside.shape)
    )
    _image(view, axes, zero, ListedColormap(["white"]), Normalize(0, 1))
    return Scale(image, "control u (white: u = 0)" if peak else "control u = 0 everywhere")


def _on_boundary(view: View, axes: Axes, side: str, colours: Colormap | str, label: str) -> Scale:
    _show(view, axes, np.zeros(len(view.raster.cells)), ListedColormap(["0.96"]), Normalize(0, 1))
    if view.place:
        axes.set_title(f"seen along {COORDINATES[view.plane.normal]}")
    corners, values = pieces(view.scene, side)
    return Scale(
        draw_pieces(view, axes, corners, values, colours, _centred(np.abs(values).max())), label
    )


def boundary_misfit(view: View, axes: Axes) -> Scale:
    return _on_boundary(view, axes, "observation_boundary", "RdBu_r", "state − target")


def misfit(view: View, axes: Axes) -> Scale:
    scene = view.scene
    means = (
        scene.fields["state"].values[scene.mesh.cells].mean(axis=1) - scene.fields["target"].values
    )
    if "observation_region" in scene.fields:
        means[scene.fields["observation_region"].values == 0] = np.nan
    image = _show(
        view, axes, means[view.raster.cells], "RdBu_r", _centred(np.nanmax(np.abs(means)))
    )
    return Scale(image, "state − target (cell means)")


def sets(view: View, axes: Axes) -> Scale:
    if view.scene.acts_on_boundary:
        raise InputError("the sets of a boundary control are not drawn. Use plot_control.")
    members = [
        member
        for member in Set
        if member != Set.UNCONTROLLED or "control_region" in view.scene.fields
    ]
    names, colours = zip(*(_SETS[member] for member in members), strict=True)
    norm = Normalize(members[0] - 0.5, members[-1] + 0.5)
    return Scale(
        _show(view, axes, view.scene.sets(view.raster), ListedColormap(colours), norm), "", names
    )


def state(view: View, axes: Axes) -> Scale:
    return Scale(
        _show(view, axes, view.values("state"), *palette(*view.scene.span("state"))), "state"
    )


def target(view: View, axes: Axes) -> Scale:
    if not view.scene.observes_volume:
        raise InputError("no region is observed, so the target has no picture.")
    values = np.where(
        view.scene.within("observation_region", view.raster), view.values("target"), np.nan
    )
    return Scale(
        _show(view, axes, values, *palette(*view.scene.span("target"))), "target (cell means)"
    )


def palette(low: float, high: float) -> tuple[str, Normalize]:
    """Red and blue around zero, for values that come near it. Others, such as 293 ± 0.1, get their own range."""
    peak = max(-low, high)
    if high - low >= _NEAR_ZERO * peak:
        return "RdBu_r", _centred(peak)
    # A constant's rounding errors must not show as a pattern.
    margin = max(_CONSTANT * peak - (high - low), 0) / 2
    return "viridis", Normalize(low - margin, high + margin)


def adjoint(view: View, axes: Axes) -> Scale:
    p, beta = view.values("adjoint"), view.scene.beta
    image = _show(view, axes, p, *palette(*view.scene.span("adjoint")))
    beta *= "beta_weight" not in view.scene.fields and not view.scene.acts_on_boundary
    if levels := [
        level for level in (-beta, beta) if beta and p.size and p.min() < level < p.max()
    ]:
        extent = tuple(view.box.T.ravel())
        axes.contour(
            view.raster.image(p),
            levels,
            origin="lower",
            extent=extent,
            colors="k",
            linewidths=0.8,
            linestyles="dashed",
        )
    return Scale(
        image,
        "adjoint p (dashed: |p| = β)" if 0 < beta < view.scene.peak("adjoint") else "adjoint p",
    )


def indicator(view: View, axes: Axes) -> Scale:
    if "indicator" not in view.scene.fields:
        raise InputError("a Solution has no indicator. Give a Level, a Run or an output directory.")
    name = "marking_indicator" if "marking_indicator" in view.scene.fields else "indicator"
    everywhere = view.scene.fields[name].values
    # A few cells with almost no error must not take up the whole scale.
    low = max(np.quantile(everywhere, 0.01), everywhere.max() * 1e-6)
    norm = _logarithmic(low, everywhere.max()) if low > 0 else Normalize(0, 1)
    return Scale(
        _show(view, axes, np.maximum(view.values(name), low), "magma_r", norm), "error indicator"
    )


def mesh(view: View, axes: Axes) -> Scale | None:
    scene, cells, scale = view.scene, view.scene.sampler.cells_on(view.plane), None
    if len(scene.mesh.cells) <= _MOST_CELLS_AS_LINES[scene.mesh.dim]:
        _show(
            view, axes, np.zeros(len(view.raster.cells)), ListedColormap(["white"]), Normalize(0, 1)
        )
    else:
        norm = _logarithmic(scene.sizes.min(), scene.sizes.max())
        scale = Scale(
            _show(view, axes, scene.sizes[view.raster.cells], "viridis", norm), "cell size"
        )
        cells = cells[scene.sizes[cells] > _FEWEST_PIXELS[scene.mesh.dim] * view.pixel]
    draw_lines(axes, scene.sampler.edges(cells, view.plane), 0.5 if len(cells) < 2000 else 0.25)
    return scale


Painter = Callable[[View, Axes], Scale | None]


def _centred(peak: float) -> Normalize:
    return Normalize(-(peak or 1), peak or 1)


def _logarithmic(low: float, high: float) -> LogNorm:
    """At least a factor of 2 wide, so that rounding errors do not show as a pattern."""
    return LogNorm(min(low, high / 1.5), max(high, low * 1.5))


def _show(
    view: View, axes: Axes, values: np.ndarray, colours: Colormap | str, norm: Normalize
) -> AxesImage:
    image = _image(view, axes, view.raster.image(values), colours, norm)
    draw_lines(axes, view.scene.sampler.outline(view.plane), 0.8)
    if (found := view.scene.findings) and found["sensors"]:
        places = np.array(found["sensors"])[:, view.plane.axes]
        axes.scatter(places[:, 0], places[:, 1], s=22, c="k", marker="+", zorder=5, clip_on=False)
    across, up = (COORDINATES[axis] for axis in view.plane.axes)
    axes.set(xlabel=across, ylabel=up, xlim=view.box[:, 0], ylim=view.box[:, 1], facecolor=OUTSIDE)
    for axis, side in zip("xy", view.sides, strict=True):
        axes.locator_params(axis, nbins=4 if side > view.sides.max() / 2.5 else 2)  # type: ignore[arg-type]
    # A very short side has room for one label, and labels are wider than they are high.
    if view.sides[0] < view.sides[1] / 2.5:
        axes.set_xticks([view.box[:, 0].mean()])
    if view.sides[1] < view.sides[0] / 6:
        axes.set_yticks([view.box[:, 1].mean()])
    if view.place:
        axes.set_title(view.place)
    return image


def _image(
    view: View, axes: Axes, pixels: np.ndarray, colours: Colormap | str, norm: Normalize
) -> AxesImage:
    (left, bottom), (right, top) = view.box
    # To scale, a very slender domain would be a line.
    aspect: Literal["equal", "auto"] = (
        "equal" if view.sides.max() <= 12 * view.sides.min() else "auto"
    )
    return axes.imshow(
        pixels,
        colours,
        norm,
        origin="lower",
        extent=(left, right, bottom, top),
        interpolation="none",
        aspect=aspect,
    )


def draw_lines(axes: Axes, segments: np.ndarray, width: float) -> None:
    """As one line with gaps, which draws much faster than a collection."""
    path = np.concatenate([segments, np.full((len(segments), 1, 2), np.nan)], axis=1).reshape(-1, 2)
    axes.plot(*path.T, color="0.1", linewidth=width, linestyle="-", marker="", snap=False)
