"""The colour scale that suits a field's range of values."""

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import Colormap, ListedColormap, Normalize

from .style import CONTROL_COLOURS, COOLING_COLOURS, HEATING_COLOURS

Palette = tuple[Colormap, Normalize]

# A field whose range is at least this share of its peak comes near zero, and is drawn around it.
_NEAR_ZERO = 0.9
# A range below this share of a field's peak is rounding, which must not show as a pattern.
_CONSTANT = 1e-9
_STEPS = 256


def of_field(low: float, high: float, is_temperature: bool = False) -> Palette:
    """Values that come near zero are red and blue around it.

    Others, such as 293 ± 0.1, get a scale over their own range. So does a temperature, whose zero
    means nothing.
    """
    if is_temperature:
        return colormaps["plasma"], _own_range(low, high)
    if high - low >= _NEAR_ZERO * max(-low, high):
        return _around_zero(min(low, 0), max(high, 0))
    return colormaps["viridis"], _own_range(low, high)


def of_misfit(low: float, high: float) -> Palette:
    """Red is too high and blue too low, and the scale ends where the misfit does."""
    if low > 0:
        return HEATING_COLOURS, _own_range(low, high)
    if high < 0:
        return COOLING_COLOURS, _own_range(low, high)
    return _around_zero(low, high)


def of_control(low: float, high: float) -> Palette:
    """A control of one sign has its scale to itself. No colour is pale, as white is zero."""
    if low >= 0 and high > 0:
        return HEATING_COLOURS, Normalize(0, high)
    if high <= 0 and low < 0:
        return COOLING_COLOURS, Normalize(low, 0)
    peak = max(-low, high) or 1
    return CONTROL_COLOURS, Normalize(-peak, peak)


def _around_zero(low: float, high: float) -> Palette:
    """Return the part of a scale from blue through white to red that these values need."""
    if low == high:
        return colormaps["RdBu_r"], Normalize(-1, 1)
    shares = np.linspace(low, high, _STEPS) / max(-low, high)
    return ListedColormap(colormaps["RdBu_r"]((1 + shares) / 2)), Normalize(low, high)


def _own_range(low: float, high: float) -> Normalize:
    least = _CONSTANT * max(-low, high) or 1
    margin = max(least - (high - low), 0) / 2
    return Normalize(low - margin, high + margin)
