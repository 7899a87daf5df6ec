"""Colours, ticks, legends and text that all pictures share."""

import math
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import FuncFormatter

DPI = 130
OUTSIDE = "#e4e4e4"
BLUE = "#2166ac"
RED = "#b2182b"
# No colour here is pale, so that the smallest control differs from the white of zero.
_BLUES = colormaps["Blues"](np.linspace(0.95, 0.25, 128))
_REDS = colormaps["Reds"](np.linspace(0.2, 0.9, 128))
CONTROL_COLOURS = ListedColormap(np.concatenate([_BLUES, _REDS]))
HEATING_COLOURS = ListedColormap(_REDS)
COOLING_COLOURS = ListedColormap(_BLUES)
# The numbers of more actuators than this would hide the part.
MOST_NUMBERED = 30
MARKERS = "osD^v<>PXph*"
SENSOR_LOOK: dict[str, Any] = {"s": 22, "c": "k", "marker": "+"}
# Users' text is neither mathtext nor TeX.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}

# A logarithmic axis that spans less than this factor has many ticks, and room for a few labels.
_NARROW_AXIS = 3
_MOST_LABELS = 4
# One that spans less than this factor has few powers of ten, so 2 and 5 times them get labels too.
_SHORT_AXIS = 60
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def new_figure(width: float, height: float, compress: bool = True) -> Figure:
    """Return a figure of this size in inches, which pyplot does not manage."""
    layout = ConstrainedLayoutEngine(w_pad=0.08, h_pad=0.08, compress=compress)
    return Figure(figsize=(width, height), dpi=DPI, layout=layout)


def colour_of_sign(value: float) -> str:
    return RED if value > 0 else BLUE


def control_colours(values: np.ndarray, peak: float) -> np.ndarray:
    """Return the RGBA colours of a control's values, on a scale from −peak to peak."""
    return CONTROL_COLOURS(0.5 + values / (2 * peak or 1))


def shortened(text: str, length: int = 48) -> str:
    """Return text on one line, with its middle left out if it is too long."""
    text = " ".join(text.split())
    if len(text) <= length:
        return text
    half = length // 2
    return f"{text[:half]}…{text[-(half - 1) :]}"


def legend_beside(axes: Axes) -> None:
    """Put the legend outside the axes, where it covers no data."""
    legend = axes.legend(
        loc="upper left", bbox_to_anchor=(1.02, 1), borderaxespad=0, frameon=False, fontsize="small"
    )
    for text in legend.get_texts():
        text.set(**PLAIN)


def set_titles(axes: Axes, x: str, y: str) -> None:
    """Give the axes their titles, whose units are users' text."""
    axes.set_xlabel(x, **PLAIN)
    axes.set_ylabel(y, **PLAIN)


def log_ticks(axis: Axis) -> None:
    """Label a logarithmic axis without mathtext, whose parser would slow a report down."""

    def label(value: float, _: int | None) -> str:
        if value <= 0:
            return f"{value:g}"
        # The small term keeps rounding from lowering the exponent of a power of ten.
        exponent = math.floor(math.log10(value) + 1e-9)
        mantissa = round(value / 10.0**exponent, 6)
        if not _gets_label(axis, value, mantissa):
            return ""
        power = "10" + str(exponent).translate(_SUPERSCRIPTS)
        return power if mantissa == 1 else f"{mantissa:g}×{power}"

    axis.set_major_formatter(FuncFormatter(label))
    axis.set_minor_formatter(FuncFormatter(label))


def _gets_label(axis: Axis, value: float, mantissa: float) -> bool:
    low, high = sorted(axis.get_view_interval())
    if high < _NARROW_AXIS * low:
        ticks = {*axis.get_majorticklocs(), *axis.get_minorticklocs()}
        visible = sorted(tick for tick in ticks if low <= tick <= high)
        stride = max(math.ceil(len(visible) / _MOST_LABELS), 1)
        return value in visible[::stride]
    if high < _SHORT_AXIS * low:
        return mantissa in (1, 2, 5)
    return mantissa == 1


def say_empty(axes: Axes, text: str) -> None:
    """Write in the middle of empty axes why they are empty."""
    axes.text(0.5, 0.5, text, transform=axes.transAxes, ha="center", va="center", color="0.35")
