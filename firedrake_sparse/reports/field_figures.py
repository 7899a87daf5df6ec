"""The pictures of a solution's fields: which there are, their layout and their captions."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from ..inputs.expressions import COORDINATES
from ..inputs.schemes import SCHEMES
from . import painters
from .actuators import draw_actuators
from .camera import Camera
from .colours import Palette, of_field
from .figures import CURVE_HEIGHT, CURVE_WIDTH, Picture, Section
from .marks import key_to
from .scene import Scene, View
from .style import new_figure
from .support import draw_support
from .surface_state import draw_surface_state
from .surfaces import draw_along_outline

# The longer side of a lone panel, and of a slice that shares its row, in inches.
_PANEL_INCHES = 3.6
_SLICE_INCHES = 2.8
# The width of a picture of the whole part. Its text can still be read on a phone.
_LONE_WIDTH = 5.4
# By dimension: the pixels along a panel's longer side.
_PANEL_PIXELS = {2: 560, 3: 360}
# The shorter side of a panel has room for its labels, in inches.
_LEAST_PANEL_INCHES = 1.8
# The inches that labels and colour bars take: beside a lone panel, beside a row of slices, and
# above and below any row.
_BESIDE_PANEL = 1.9
_BESIDE_SLICES = 3.4
_AROUND_ROW = 0.85
# A panel is wide if its height is below this share of its width.
_WIDE = 0.5
# Panels are alike if the least of their aspects is this share of the largest.
_ALIKE = 0.8
# State and target share a colour scale, unless that is this many times wider than one's own.
_MOST_FLATTENING = 4
# A field whose range is below this share of the shared one is constant, and cannot be flattened.
_CONSTANT = 1e-6
# A view that sees less than this share of what the best view sees of a side is left out.
_LEAST_SEEN = 0.02


def field_pictures(scene: Scene) -> Iterator[Picture]:
    """Draw the pictures one at a time, so that few are in memory."""
    views = _views(scene)

    if scene.findings and not scene.is_simulation:
        yield _actuators(scene, views)
    if not scene.has_cases:
        yield from _outcome_pictures(scene, views)
    if not scene.is_simulation:
        yield from _control_pictures(scene, views)
    yield _mesh(scene, views)
    yield _indicator(views)


def case_pictures(scene: Scene, name: str) -> Iterator[Picture]:
    """Draw what one case has for itself, for its part of the page."""
    views = _views(scene)
    pictures = _outcome_pictures(scene, views)
    if not scene.is_simulation:
        pictures = chain(pictures, [_control(scene, views)])
    return (replace(picture, section="cases", case=name) for picture in pictures)


def _views(scene: Scene) -> list[View]:
    names = COORDINATES if scene.mesh.dim == 3 else [None]
    return [View(scene, scene.plane(name), _PANEL_PIXELS[scene.mesh.dim]) for name in names]


def _outcome_pictures(scene: Scene, views: Sequence[View]) -> Iterator[Picture]:
    if scene.mesh.dim == 3:
        # The slices through the control may miss what is observed.
        views = [View(scene, plane, _PANEL_PIXELS[3]) for plane in scene.observed_planes()]
        yield _surface(scene)
    yield _state(scene, views)
    if scene.observes_volume or scene.observes_boundary:
        yield _misfit(scene, views)


def _control_pictures(scene: Scene, views: Sequence[View]) -> Iterator[Picture]:
    yield _control(scene, views)
    if scene.mesh.dim == 3:
        yield _support(scene)
    if scene.acts_on_boundary and scene.mesh.dim == 2:
        yield _outline(scene)
    if scene.shows_rating:
        return
    # The sets are those of a free control's bounds.
    if not (scene.acts_on_boundary or scene.has_given_actuators):
        yield _sets(views)
    yield _adjoint(views)


def _actuators(scene: Scene, views: Sequence[View]) -> Picture:
    # The height follows a 2D part's, within what the page's first screen can hold.
    aspect = views[0].aspect if scene.mesh.dim == 2 else 0.8
    height = np.clip(4.2 * aspect + 0.8, 2.6, 4.6)
    figure = new_figure(_LONE_WIDTH, height)
    draw_actuators(scene, figure.add_subplot())
    caption = "Actuators have numbers. Red ones add, and blue ones take away."
    if len(scene.sensors):
        caption += " S1, S2 and so on are sensors."
    return Picture("actuators", "Actuators", caption, figure, "answer")


def _surface(scene: Scene) -> Picture:
    figure = new_figure(_LONE_WIDTH, 4.2)
    axes = figure.add_subplot()
    draw_surface_state(scene, axes, _PANEL_PIXELS[2]).show([axes])
    Camera(scene).draw_arrows(axes)
    title = f"{scene.labels.state_name.capitalize()} on the surface"
    caption = key_to(scene.marks)
    if caption:
        caption += " A point may lie inside the part, or on its far side."
    section: Section = "answer" if scene.is_simulation else "outcome"
    return Picture("surface", title, caption, figure, section)


def _state(scene: Scene, views: Sequence[View]) -> Picture:
    name = scene.labels.state_name.capitalize()
    key = key_to(scene.marks) if scene.mesh.dim == 2 else "On three slices."
    if scene.is_simulation and scene.mesh.dim == 2:
        return Picture("state", name, key, _panels(views, painters.state), "answer")
    if not scene.observes_volume:
        return Picture("state", name, key, _panels(views, painters.state), "outcome")
    palette = _shared_palette(scene)
    caption = "Both have the same colour scale."
    if palette is None:
        caption = "They differ in size, so each has its own colour scale."
    if "observation_region" in scene.fields:
        caption += " The target is shown where it is observed."
    figure = _panels(views, painters.state, painters.target, palette=palette)
    return Picture("state", f"{name} and target", f"{key} {caption}".strip(), figure, "outcome")


def _shared_palette(scene: Scene) -> Palette | None:
    """Return one scale for state and target, or None if it would flatten one of them."""
    is_temperature = scene.labels.units.is_temperature
    spans = np.array([scene.span("state"), scene.span("target")])
    low = spans.min()
    high = spans.max()
    colours, shared = of_field(low, high, is_temperature)
    for span in spans:
        is_constant = np.ptp(span) <= _CONSTANT * (high - low)
        _, own = of_field(span[0], span[1], is_temperature)
        if not is_constant and _width(shared) > _MOST_FLATTENING * _width(own):
            return None
    return colours, shared


def _width(norm: Normalize) -> float:
    """Return the range of values that a colour scale covers."""
    return float(np.ptp(norm.inverse(np.array([0.0, 1.0]))))


def _misfit(scene: Scene, views: Sequence[View]) -> Picture:
    paints: list[painters.Painter] = []
    if scene.observes_volume:
        paints.append(painters.misfit)
    else:
        views = _facing(scene, views, "observation_boundary")
    if scene.observes_boundary:
        paints.append(painters.boundary_misfit)
    caption = (
        f"The {scene.labels.shown_state(False)} less the target, where it is observed. "
        "Red is too high, and blue too low."
    )
    if scene.observes_volume:
        caption += " Each cell shows its mean."
    return Picture("misfit", "Misfit", caption, _panels(views, *paints), "outcome")


def _control(scene: Scene, views: Sequence[View]) -> Picture:
    caption = "White is exactly zero, and grey is outside the domain."
    if SCHEMES[scene.scheme].follows_adjoint:
        caption += " Its kinks are drawn where they lie, inside the cells."
    if scene.mesh.dim == 3 and scene.acts_on_boundary:
        views = _facing(scene, views, "control_boundary")
        caption += " The side is seen along the axes that it faces."
    elif scene.mesh.dim == 3 and not scene.has_time:
        caption += " The slices pass through the point of the control region where |p| is largest."
    if len(scene.sensors):
        caption += " Crosses are sensors."
    if scene.shows_rating:
        among = "cases' controls" if scene.has_cases else "controls at any time"
        caption = f"At each place, the strongest of the {among}. {caption}"
    return Picture(
        "control",
        "Rating" if scene.shows_rating else "Control",
        caption,
        _panels(views, painters.control),
        "control",
    )


def _support(scene: Scene) -> Picture:
    figure = new_figure(_LONE_WIDTH, 4.9)
    draw_support(scene, figure.add_subplot(projection="3d"))
    caption = "Where u ≠ 0."
    if not scene.acts_on_boundary:
        caption = "Where u ≠ 0, sampled on a grid of small boxes."
    return Picture("support", "Support of the control", caption, figure, "control")


def _sets(views: Sequence[View]) -> Picture:
    caption = "Where the control is zero, free, or at a bound."
    return Picture("sets", "Active sets", caption, _panels(views, painters.sets), "control")


def _outline(scene: Scene) -> Picture:
    figure = new_figure(CURVE_WIDTH, CURVE_HEIGHT)
    draw_along_outline(scene, figure.add_subplot())
    caption = "Against arc length."
    return Picture("outline", "Control along the boundary", caption, figure, "control")


def _adjoint(views: Sequence[View]) -> Picture:
    caption = (
        "The adjoint determines the control, "
        "which is as near to zero as its bounds allow where |p| ≤ β."
    )
    return Picture("adjoint", "Adjoint", caption, _panels(views, painters.adjoint), "control")


def _mesh(scene: Scene, views: Sequence[View]) -> Picture:
    caption = f"{len(scene.mesh.cells):,} cells."
    if scene.subdivisions:
        caption += f" Each was subdivided into {scene.child_count}, which are not drawn."
    return Picture("mesh", "Mesh", caption, _panels(views, painters.mesh))


def _indicator(views: Sequence[View]) -> Picture:
    caption = "The indicators that cells are marked by."
    return Picture("indicator", "Error indicators", caption, _panels(views, painters.indicator))


def _facing(scene: Scene, views: Sequence[View], side: str) -> Sequence[View]:
    """Return the views that see a side of a 3D part as more than a line."""
    if scene.mesh.dim == 2:
        return views
    seen_areas = scene.seen_areas(side)
    least = _LEAST_SEEN * seen_areas.max()
    return [view for view in views if seen_areas[view.plane.normal] > least]


def _panels(
    views: Sequence[View], *paints: painters.Painter, palette: Palette | None = None
) -> Figure:
    """Draw each field in each view, with one colour bar for a field. All share a `palette`."""
    figure, panels = _layout(views, len(paints))
    for paint, row in zip(paints, panels, strict=True):
        scales = [paint(view, axes) for view, axes in zip(views, row, strict=True)]
        for scale in scales:
            if scale and palette:
                scale.recolour(palette)
        if scales[0]:
            scales[0].show(list(row))
    return figure


def _layout(views: Sequence[View], field_count: int) -> tuple[Figure, np.ndarray]:
    """Return a figure and its Axes, indexed by the field and the view.

    A field's slices stand in a row. So do the fields of a single view, unless it is wide.
    """
    aspects = [view.aspect for view in views]
    tallest = max(aspects)
    if len(views) > 1:
        rows = field_count
        columns = len(views)
        width, height = _panel_size(tallest, _SLICE_INCHES)
        margin = _BESIDE_SLICES
    else:
        rows = field_count if tallest < _WIDE else 1
        columns = field_count // rows
        width, height = _panel_size(tallest, _PANEL_INCHES)
        margin = _BESIDE_PANEL * columns
    # Compressing shrinks all panels and the colour bar to the flattest panel.
    compress = min(aspects) >= max(_WIDE, _ALIKE * tallest)
    figure = new_figure(columns * width + margin, rows * (height + _AROUND_ROW), compress)
    panels = figure.subplots(rows, columns, squeeze=False)
    return figure, panels.reshape(field_count, len(views))


def _panel_size(aspect: float, longer_side: float) -> tuple[float, float]:
    """Return a panel's width and height in inches."""
    if aspect <= 1:
        return longer_side, max(longer_side * aspect, _LEAST_PANEL_INCHES)
    return max(longer_side / aspect, _LEAST_PANEL_INCHES), longer_side
