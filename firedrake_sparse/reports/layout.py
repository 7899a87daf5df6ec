"""A layout on its page: the dimensioned drawing, the list to order from, and the comparison."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.patches import Circle, PathPatch, Polygon
from matplotlib.path import Path
from scipy.optimize import isotonic_regression

from ..geometry.arrays import format_coordinate
from ..inputs.units import heading, with_unit
from ..storage.design import Design
from ..storage.drawing import Drawing, DrawnShape, Ring
from ..storage.snapshot import Snapshot
from .content import PageLayout, PageTable
from .figures import Picture
from .labels import Labels
from .style import PLAIN, colour_of_sign, legend_beside, new_figure, set_titles

_WIDTH = 5.6
# These are shares of the part's longer side: the margin around it, and the least distance between
# two dimensions' figures.
_MARGIN = 0.06
_FIGURES_APART = 0.05
_THIN: dict[str, Any] = {"color": "0.35", "linewidth": 0.6}


@dataclass(frozen=True)
class BuiltLayout:
    """A run's design, with the totals of its last level."""

    design: Design
    totals: Mapping[str, float]
    labels: Labels
    has_cases: bool

    @classmethod
    def stored(cls, snapshot: Snapshot | None, labels: Labels) -> "BuiltLayout | None":
        if snapshot is None or "layout" not in snapshot.progress:
            return None
        rows = snapshot.progress["findings"]["actuators"]
        design = Design.from_record(snapshot.progress["layout"])
        totals = {row["name"]: row["total"] for row in rows}
        return cls(design, totals, labels, has_cases=bool(snapshot.tables.get("cases")))

    @property
    def drawing(self) -> Drawing:
        return self.design.drawing_of(self.totals)

    def on_page(self) -> PageLayout:
        return PageLayout(self._parts(), self._comparison())

    def picture(self) -> Picture:
        drawing = self.drawing
        corners = np.concatenate(drawing.part)
        width, height = np.ptp(corners, axis=0)
        figure = new_figure(_WIDTH, np.clip(0.7 * _WIDTH * height / width + 1.3, 2.6, 6.0))
        axes = figure.add_subplot()
        axes.add_patch(_patch(drawing.part, facecolor="0.95", edgecolor="k"))
        for index, shape in enumerate(drawing.shapes):
            self._draw(axes, shape, index)
        _dimension(axes, corners, [shape.centre for shape in drawing.shapes if shape.centre])
        set_titles(axes, *map(self.labels.length_title, drawing.axes))
        caption = "The figures give the part's ends, and the centres of any shapes."
        if any(shape.centre is None for shape in drawing.shapes):
            legend_beside(axes)
        elif drawing.shapes:
            axes.set_title(f"{len(drawing.shapes)} of {self._form(drawing.shapes[0])}", **PLAIN)
        return Picture("drawing", "Drawing", f"{drawing.plane} {caption}", figure, "layout")

    def _draw(self, axes: Axes, shape: DrawnShape, index: int) -> None:
        letters = shape.name.rpartition("_")[2]
        if shape.centre is None:
            fill = colormaps["Set2"](index % 8)
            axes.add_patch(_patch(shape.rings, facecolor=fill, edgecolor="0.2", label=letters))
            return
        colour = colour_of_sign(self.totals[shape.name])
        look: dict[str, Any] = {"facecolor": (colour, 0.35), "edgecolor": colour}
        x, y = shape.centre
        if shape.diameter:
            axes.add_patch(Circle((x, y), shape.diameter / 2, **look))
        else:
            axes.add_patch(Polygon(shape.rings[0], **look))
        axes.plot(x, y, "k+", markersize=6, markeredgewidth=0.8)
        axes.annotate(letters, (x, y), (4, 4), textcoords="offset points", weight="bold")

    def _form(self, shape: DrawnShape) -> str:
        if shape.sides:
            return self.labels.length_text(" × ".join(f"{side:g}" for side in shape.sides))
        if shape.diameter is None:
            return with_unit(f"{shape.area:.4g}", self.labels.units.of_size(2))
        form = self.labels.length_text(f"Ø {shape.diameter:g}")
        if shape.depth:
            form += f", {self.labels.length_text(f'{shape.depth:g}')} deep"
        return form

    def _parts(self) -> PageTable:
        labels = self.labels
        drawing = self.drawing
        has_centres = all(shape.centre for shape in drawing.shapes)
        columns = [
            "",
            "size",
            heading("rating" if self.has_cases or labels.has_time else "total", labels.of_total),
        ]
        if has_centres:
            columns += map(labels.length_title, drawing.axes)
        else:
            columns.append(heading("density", labels.of_control))
        rows = []
        for shape in drawing.shapes:
            total = self.totals[shape.name]
            figures = [f"{each:.10g}" for each in shape.centre or ()]
            figures = figures or [f"{total / shape.area:.4g}"]
            rows.append([shape.name, self._form(shape), f"{total:.4g}", *figures])
        return PageTable(columns, rows, "" if rows else "No actuator helps.")

    def _comparison(self) -> PageTable:
        labels = self.labels
        design = self.design
        titles = {
            "rms": labels.state_title("RMS"),
            "worst": labels.state_title("worst"),
            "total": heading("total", labels.of_total),
            "excess": labels.state_title("a limit is passed by"),
        }
        attempts = [asdict(each) for each in design.attempts]
        shown = [key for key in titles if any(each[key] is not None for each in attempts)]
        rows = [
            [str(each["count"]), *("" if each[k] is None else f"{each[k]:.4g}" for k in shown)]
            for each in attempts
        ]
        caption = (
            "The layouts' figures come from the search's own mesh. The places are a local optimum, "
            "so a better layout may exist."
        )
        if design.bound is not None:
            rows.append(["a free control", f"{design.bound:.4g}", *[""] * (len(shown) - 1)])
            caption += " But none can have an RMS or a worst misfit below the free control's RMS."
        elif "rms" in shown and not labels.has_time:
            caption += " How much better is not known: that needs a lower and an upper bound."
        return PageTable(["actuators", *(titles[key] for key in shown)], rows, caption)


def _patch(rings: Sequence[Ring], **look: Any) -> PathPatch:
    """A ring inside an odd number of others is a hole, and must run the other way round."""
    paths = [Path([*ring, ring[0]], closed=True) for ring in rings]
    turned = []
    for path in paths:
        corners = np.asarray(path.vertices)
        x, y = (corners - corners[0]).T
        is_anticlockwise = x[:-1] @ y[1:] > x[1:] @ y[:-1]
        middle = corners[:2].mean(axis=0)
        is_hole = sum(other.contains_point(middle) for other in paths if other is not path) % 2
        turned.append(Path(corners[:: -1 if is_anticlockwise == is_hole else 1], closed=True))
    return PathPatch(Path.make_compound_path(*turned), linewidth=0.8, **look)


def _dimension(axes: Axes, corners: np.ndarray, centres: Sequence[Sequence[float]]) -> None:
    """Lead a line from each centre, and from the part's ends, to its coordinate at the edge."""
    low = corners.min(axis=0)
    high = corners.max(axis=0)
    extent = (high - low).max()
    margin = _MARGIN * extent
    for axis, ticks in enumerate((axes.xaxis, axes.yaxis)):
        ends = {low[axis]: low[1 - axis], high[axis]: low[1 - axis]}
        for centre in sorted(centres, key=lambda each: each[1 - axis]):
            ends[centre[axis]] = centre[1 - axis]
        values = np.array(sorted(ends))
        places = _spread(values, _FIGURES_APART * extent)
        edge = low[1 - axis]
        for value, place in zip(values, places, strict=True):
            line = [[value, value, place], [ends[value], edge - margin / 3, edge - margin]]
            axes.plot(*line[:: -1 if axis else 1], **_THIN)
        texts = [format_coordinate(value, extent, digits=5) for value in values]
        ticks.set_ticks(places, texts, rotation=0 if axis else 90, fontsize="small")
        limits = (min(low[axis] - margin, places[0]), max(high[axis] + margin, places[-1]))
        (axes.set_ylim if axis else axes.set_xlim)(*limits)
    axes.set_aspect("equal")
    axes.set_frame_on(False)
    axes.tick_params(color="0.35", width=0.6)


def _spread(values: np.ndarray, distance: float) -> np.ndarray:
    """The places nearest to these rising values that are a distance apart."""
    steps = distance * np.arange(len(values))
    return isotonic_regression(values - steps).x + steps
