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

OUTSIDE, BLUE, RED = "#e4e4e4", "#2166ac", "#b2182b"
# No colour here is pale, so that the smallest control differs from the white of zero.
CONTROL_COLOURS = ListedColormap(
    np.concatenate(
        [
            colormaps["Blues"](np.linspace(0.95, 0.25, 128)),
            colormaps["Reds"](np.linspace(0.2, 0.9, 128)),
        ]
    )
)
MOST_NUMBERED = 30
MARKERS = "osD^v<>PXph*"
# Users' text is neither mathtext nor TeX.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}

_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def new_figure(width: float, height: float, compress: bool = True) -> Figure:
    layout = ConstrainedLayoutEngine(w_pad=0.08, h_pad=0.08, compress=compress)
    return Figure(figsize=(width, height), dpi=120, layout=layout)


def colour_of_sign(value: float) -> str:
    return RED if value > 0 else BLUE


def shortened(text: str, length: int = 48) -> str:
    text = " ".join(text.split())
    return text if len(text) <= length else f"{text[: length // 2]}…{text[-(length // 2 - 1) :]}"


def legend_beside(axes: Axes) -> None:
    """Outside the axes, where it covers no data."""
    legend = axes.legend(
        loc="upper left", bbox_to_anchor=(1.02, 1), borderaxespad=0, frameon=False, fontsize="small"
    )
    for text in legend.get_texts():
        text.set(**PLAIN)


def log_ticks(axis: Axis) -> None:
    """Label a logarithmic axis without mathtext, whose parser would take a good part of a report's time."""

    def label(value: float, _: int | None) -> str:
        if value <= 0:
            return f"{value:g}"
        exponent = math.floor(math.log10(value) + 1e-9)
        digit, power = (
            round(value / 10.0**exponent, 6),
            f"10{str(exponent).translate(_SUPERSCRIPTS)}",
        )
        low, high = sorted(axis.get_view_interval())
        if high < 3 * low:
            # Less than a decade has many ticks, and room for about four labels.
            ticks = sorted(
                at
                for at in {*axis.get_majorticklocs(), *axis.get_minorticklocs()}
                if low <= at <= high
            )
            wanted = value in ticks[:: max(math.ceil(len(ticks) / 4), 1)]
        else:
            wanted = digit == 1 or (high < 60 * low and digit in (2, 5))
        return "" if not wanted else power if digit == 1 else f"{digit:g}×{power}"

    axis.set_major_formatter(FuncFormatter(label))
    axis.set_minor_formatter(FuncFormatter(label))


def say_empty(axes: Axes, text: str) -> None:
    axes.text(0.5, 0.5, text, transform=axes.transAxes, ha="center", va="center", color="0.35")
