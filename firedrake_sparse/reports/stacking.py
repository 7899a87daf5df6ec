"""A wide picture for a narrow screen: its panels one below the other.

They are cut from the finished image, since drawing them again would double a report's time.
"""

import math

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

# matplotlib's label for the Axes of a colour bar.
_COLOUR_BAR = "<colorbar>"
# In pixels, around each piece.
_PADDING = 6
_WHITE = 255


def has_pieces(figure: Figure) -> bool:
    """Return whether a figure has several panels, or a legend beside its only one."""
    panels = _panels(figure)
    return len(panels) > 1 or any(_legend_beside(axes) for axes in panels)


def stacked(figure: Figure, image: np.ndarray) -> np.ndarray:
    """Rearrange a figure's image. A panel has its colour bar beside it, and its legend below."""
    rows = []
    for axes in _panels(figure):
        legend = _legend_beside(axes)
        others = [each for each in axes.get_default_bbox_extra_artists() if each is not legend]
        pieces = [_cut(image, axes.get_tightbbox(bbox_extra_artists=others))]
        bar = _bar_of(axes)
        if bar:
            pieces.append(_cut(image, bar.get_tightbbox()))
        rows.append(_joined(pieces, axis=1))
        if legend:
            rows.append(_cut(image, legend.get_tightbbox()))
    return _joined(rows, axis=0)


def _panels(figure: Figure) -> list[Axes]:
    return [axes for axes in figure.axes if axes.get_label() != _COLOUR_BAR]


def _legend_beside(axes: Axes) -> Artist | None:
    legend = axes.get_legend()
    return legend if legend and legend.get_window_extent().x0 >= axes.bbox.x1 else None


def _bar_of(panel: Axes) -> Axes | None:
    """Return the nearest colour bar that is level with a panel and to its right."""
    box = panel.bbox
    middle = (box.y0 + box.y1) / 2
    bars = [axes for axes in panel.figure.axes if axes.get_label() == _COLOUR_BAR]
    beside = [bar for bar in bars if bar.bbox.x0 >= box.x1 and bar.bbox.containsy(middle)]
    return min(beside, key=lambda bar: bar.bbox.x0, default=None)


def _cut(image: np.ndarray, box: Bbox | None) -> np.ndarray:
    """Return the pixels in a box, whose heights count from the bottom, with a white border."""
    assert box
    rows = slice(max(len(image) - math.ceil(box.y1), 0), len(image) - math.floor(box.y0))
    columns = slice(max(math.floor(box.x0), 0), math.ceil(box.x1))
    border = [(_PADDING, _PADDING), (_PADDING, _PADDING), (0, 0)]
    return np.pad(image[rows, columns], border, constant_values=_WHITE)


def _joined(pieces: list[np.ndarray], axis: int) -> np.ndarray:
    """Join images along an axis, with their middles in line."""
    across = 1 - axis
    size = max(piece.shape[across] for piece in pieces)
    padded = []
    for piece in pieces:
        missing = size - piece.shape[across]
        border = [(0, 0)] * 3
        border[across] = (missing // 2, missing - missing // 2)
        padded.append(np.pad(piece, border, constant_values=_WHITE))
    return np.concatenate(padded, axis=axis)
