"""Draw one field of a view on an Axes.

The colour scales span the whole mesh, so that slices can share them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import Collection
from matplotlib.colors import Colormap, ListedColormap, LogNorm, Normalize
from matplotlib.image import AxesImage

from ..common.errors import InputError
from ..inputs.expressions import COORDINATES
from ..inputs.units import heading
from .colours import Palette, of_control, of_field, of_misfit
from .marks import draw_marks
from .scene import Scene, Set, View
from .style import BLUE, OUTSIDE, PLAIN, RED, SENSOR_LOOK, log_ticks, set_titles, shortened
from .surfaces import control_pieces, draw_pieces, misfit_pieces

_SET_NAMES = {
    Set.UNCONTROLLED: "no control",
    Set.LOWER: "lower bound",
    Set.NEGATIVE: "free, u < 0",
    Set.ZERO: "zero",
    Set.POSITIVE: "free, u > 0",
    Set.UPPER: "upper bound",
}
_SET_COLOURS = {
    Set.UNCONTROLLED: "#b9b29b",
    Set.LOWER: BLUE,
    Set.NEGATIVE: "#a6cee3",
    Set.ZERO: "white",
    Set.POSITIVE: "#f7b799",
    Set.UPPER: RED,
}
# By dimension. With more cells, the edges would merge into a blot.
_MOST_CELLS_AS_LINES = {2: 20_000, 3: 100_000}
# By dimension. On a finer mesh, only cells that are this many pixels across show their edges.
_FEWEST_PIXELS = {2: 6, 3: 20}
# From this many cells on, their edges are drawn thinner.
_MANY_CELLS = 2000
# A logarithmic scale spans at least this factor, for the same reason.
_LEAST_FACTOR = 1.5
# A few cells with almost no error must not take up the indicator's scale. So it starts at this
# quantile, and no lower than this share of the largest indicator.
_LOWEST_QUANTILE = 0.01
_LOWEST_SHARE = 1e-6
# A side that is this many times shorter than the other has room for few labels.
_SHORT_SIDE = 2.5
# Labels are wider than they are high, so a height has room for two until it is this short.
_VERY_SHORT_SIDE = 6
# To scale, a domain that is more slender than this would be a line.
_MOST_SLENDER = 12
# A longer name of a side would not fit above its panel.
_LONGEST_NAME = 24


@dataclass(frozen=True)
class Scale:
    """What a colour bar shows. If that is the active sets, `sets` lists them."""

    image: AxesImage | Collection
    label: str
    sets: Sequence[Set] = ()
    has_white_zero: bool = False

    def show(self, beside: Sequence[Axes]) -> None:
        """Draw the colour bar beside these Axes."""
        bar = beside[0].figure.colorbar(self.image, ax=list(beside))
        bar.set_label(self.label, **PLAIN)
        if self.sets:
            bar.set_ticks(list(self.sets), labels=[_SET_NAMES[member] for member in self.sets])
        elif isinstance(self.image.norm, LogNorm):
            log_ticks(bar.ax.yaxis)
        elif self.has_white_zero:
            bar.ax.axhline(0, color="white", linewidth=7)
        else:
            # 293.1 reads better than 0.1 + 2.93e2.
            bar.ax.ticklabel_format(axis="y", useOffset=False)

    def recolour(self, palette: Palette) -> None:
        colours, norm = palette
        self.image.set(cmap=colours, norm=norm)


Painter = Callable[[View, Axes], Scale | None]


def control(view: View, axes: Axes) -> Scale:
    """Draw the control, in white where it is exactly zero."""
    scene = view.scene
    scene.require_control()
    title = heading("rating" if scene.shows_rating else "control u", scene.labels.of_control)
    if scene.acts_on_boundary:
        corners, u = control_pieces(scene)
        palette = of_control(u.min(), u.max())
        drawn = _show_on_boundary(view, axes, corners, u, palette, _side_name(scene))
        return Scale(drawn, title, has_white_zero=True)
    u = scene.control(view.raster)
    low, high = scene.span("control")
    low = u.min(initial=low)
    high = u.max(initial=high)
    image = _show(view, axes, u, *of_control(low, high))
    is_zero = view.raster.image(u == 0).filled(False)
    zeros = np.ma.masked_where(~is_zero, np.zeros(is_zero.shape))
    _image(view, axes, zeros, ListedColormap(["white"]), Normalize(0, 1))
    return Scale(image, title if low or high else "control u = 0 everywhere", has_white_zero=True)


def _side_name(scene: Scene) -> str:
    """Return the name of the side on which the control acts."""
    names = [tag if isinstance(tag, str) else f"face {tag}" for tag in scene.control_sides]
    return shortened(", ".join(names), _LONGEST_NAME)


def boundary_misfit(view: View, axes: Axes) -> Scale:
    """Draw state − target on the observed side."""
    corners, values = misfit_pieces(view.scene)
    drawn = _show_on_boundary(view, axes, corners, values, of_misfit(values.min(), values.max()))
    labels = view.scene.labels
    return Scale(drawn, labels.state_title(labels.misfit_name))


def misfit(view: View, axes: Axes) -> Scale:
    """Draw the cell means of state − target, where it is observed."""
    fields = view.scene.fields
    state_means = fields["state"].values[view.scene.mesh.cells].mean(axis=1)
    means = state_means - fields["target"].values
    if "observation_region" in fields:
        means[fields["observation_region"].values == 0] = np.nan
    palette = of_misfit(np.nanmin(means), np.nanmax(means))
    image = _show(view, axes, means[view.raster.cells], *palette)
    labels = view.scene.labels
    return Scale(image, labels.state_title(labels.misfit_name))


def sets(view: View, axes: Axes) -> Scale:
    """Draw where the control is zero, free, or at a bound."""
    view.scene.require_control()
    if view.scene.acts_on_boundary:
        raise InputError("the sets of a boundary control are not drawn. Use plot_control.")
    members = list(Set)
    if "control_region" not in view.scene.fields:
        members.remove(Set.UNCONTROLLED)
    colours = ListedColormap([_SET_COLOURS[member] for member in members])
    norm = Normalize(members[0] - 0.5, members[-1] + 0.5)
    image = _show(view, axes, view.scene.sets(view.raster), colours, norm)
    return Scale(image, "", members)


def state(view: View, axes: Axes) -> Scale:
    """Draw the state, and in 2D the scene's marks."""
    scene = view.scene
    palette = of_field(*scene.span("state"), scene.labels.units.is_temperature)
    image = _show(view, axes, view.values("state"), *palette)
    if scene.mesh.dim == 2:
        draw_marks(axes, scene.marks, np.array([mark.point for mark in scene.marks]))
    return Scale(image, scene.state_title)


def target(view: View, axes: Axes) -> Scale:
    """Draw the target's cell means, where it is observed."""
    if not view.scene.observes_volume:
        raise InputError("no region is observed, so the target has no picture.")
    is_observed = view.scene.within("observation_region", view.raster)
    values = np.where(is_observed, view.values("target"), np.nan)
    labels = view.scene.labels
    palette = of_field(*view.scene.span("target"), labels.units.is_temperature)
    return Scale(_show(view, axes, values, *palette), labels.state_title("target, as cell means"))


def adjoint(view: View, axes: Axes) -> Scale:
    """Draw the adjoint, with the lines |p| = β where those bound the control's support."""
    scene = view.scene
    scene.require_control()
    p = view.values("adjoint")
    image = _show(view, axes, p, *of_field(*scene.span("adjoint")))
    is_plain_threshold = "beta_weight" not in scene.fields and not scene.acts_on_boundary
    if not is_plain_threshold or not 0 < scene.beta < scene.peak("adjoint"):
        return Scale(image, "adjoint p")
    levels = [level for level in (-scene.beta, scene.beta) if p.size and p.min() < level < p.max()]
    if levels:
        axes.contour(
            view.raster.image(p),
            levels,
            origin="lower",
            extent=_extent(view),
            colors="k",
            linewidths=0.8,
            linestyles="dashed",
        )
    return Scale(image, "adjoint p (dashed: |p| = β)")


def indicator(view: View, axes: Axes) -> Scale:
    """Draw the indicators that cells are marked by, on a logarithmic scale."""
    fields = view.scene.fields
    if "indicator" not in fields:
        raise InputError("a Solution has no indicator. Give a Level, a Run or an output directory.")
    name = "marking_indicator" if "marking_indicator" in fields else "indicator"
    high = fields[name].values.max()
    low = max(np.quantile(fields[name].values, _LOWEST_QUANTILE), _LOWEST_SHARE * high)
    norm = _logarithmic(low, high) if low > 0 else Normalize(0, 1)
    image = _show(view, axes, np.maximum(view.values(name), low), "magma_r", norm)
    return Scale(image, "error indicator")


def mesh(view: View, axes: Axes) -> Scale | None:
    """Draw the mesh's edges. A fine mesh shows its cells' sizes, and the edges of large cells."""
    scene = view.scene
    cells = scene.sampler.cells_on(view.plane)
    if len(scene.mesh.cells) <= _MOST_CELLS_AS_LINES[scene.mesh.dim]:
        _show_blank(view, axes, "white")
        scale = None
    else:
        norm = _logarithmic(scene.sizes.min(), scene.sizes.max())
        image = _show(view, axes, scene.sizes[view.raster.cells], "viridis", norm)
        scale = Scale(image, scene.labels.length_title("cell size"))
        cells = cells[scene.sizes[cells] > _FEWEST_PIXELS[scene.mesh.dim] * view.pixel]
    width = 0.5 if len(cells) < _MANY_CELLS else 0.25
    draw_lines(axes, scene.sampler.edges(cells, view.plane), width)
    return scale


def draw_lines(axes: Axes, segments: np.ndarray, width: float) -> None:
    """Draw segments as one line with gaps, which is much faster than a collection."""
    gaps = np.full((len(segments), 1, 2), np.nan)
    path = np.concatenate([segments, gaps], axis=1).reshape(-1, 2)
    axes.plot(*path.T, color="0.1", linewidth=width, linestyle="-", marker="", snap=False)


def _logarithmic(low: float, high: float) -> LogNorm:
    return LogNorm(min(low, high / _LEAST_FACTOR), max(high, low * _LEAST_FACTOR))


def _show(
    view: View, axes: Axes, values: np.ndarray, colours: Colormap | str, norm: Normalize
) -> AxesImage:
    """Draw the pixels' values, with the domain's outline, the sensors and the labels."""
    image = _image(view, axes, view.raster.image(values), colours, norm)
    draw_lines(axes, view.scene.sampler.outline(view.plane), width=0.8)
    sensors = view.scene.sensors
    if len(sensors):
        axes.scatter(*sensors[:, view.plane.axes].T, **SENSOR_LOOK, zorder=5, clip_on=False)
    _label(view, axes)
    return image


def _show_blank(view: View, axes: Axes, colour: str) -> None:
    """Draw the domain in one colour."""
    zeros = np.zeros(len(view.raster.cells))
    _show(view, axes, zeros, ListedColormap([colour]), Normalize(0, 1))


def _show_on_boundary(
    view: View,
    axes: Axes,
    corners: np.ndarray,
    values: np.ndarray,
    palette: Palette,
    name: str = "",
) -> Collection:
    """Draw the values on pieces of the side with this `name`, over a pale domain."""
    _show_blank(view, axes, "0.96")
    if view.scene.mesh.dim == 3:
        lines = [name, f"seen along {COORDINATES[view.plane.normal]}"]
        if not _is_to_scale(view):
            lines.append("not to scale")
        axes.set_title("\n".join(filter(None, lines)), **PLAIN)
    return draw_pieces(view, axes, corners, values, *palette)


def _label(view: View, axes: Axes) -> None:
    """Set the limits and the title, and as many ticks as there is room for."""
    across, up = view.plane.axes
    labels = view.scene.labels
    set_titles(axes, labels.coordinate_title(across), labels.coordinate_title(up))
    axes.set(xlim=view.box[:, 0], ylim=view.box[:, 1], facecolor=OUTSIDE)
    width, height = view.sides
    axes.locator_params("x", nbins=4 if width > height / _SHORT_SIDE else 2)
    axes.locator_params("y", nbins=4 if height > width / _SHORT_SIDE else 2)
    if width < height / _SHORT_SIDE:
        axes.set_xticks([view.box[:, 0].mean()])
    if height < width / _VERY_SHORT_SIDE:
        axes.set_yticks([view.box[:, 1].mean()])
    title = [view.place] if view.place else []
    if not _is_to_scale(view):
        title.append("not to scale")
    if title:
        axes.set_title("\n".join(title), **PLAIN)


def _is_to_scale(view: View) -> bool:
    return view.sides.max() <= _MOST_SLENDER * view.sides.min()


def _image(
    view: View, axes: Axes, pixels: np.ndarray, colours: Colormap | str, norm: Normalize
) -> AxesImage:
    return axes.imshow(
        pixels,
        colours,
        norm,
        origin="lower",
        extent=_extent(view),
        interpolation="none",
        aspect="equal" if _is_to_scale(view) else "auto",
    )


def _extent(view: View) -> tuple[float, float, float, float]:
    (left, bottom), (right, top) = view.box
    return left, right, bottom, top
