"""The schemes' names, with what is known of each before Firedrake is loaded."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SchemeKey:
    """A value of `adapt.scheme`. The class of the same name in `schemes/` discretises the control.

    `order` is the power of h at which the scheme's errors fall at best, and `measured_order` the
    one that forecasts use. A control that `follows_adjoint` is the projection formula of the
    discrete adjoint, and so has kinks inside the cells.
    """

    order: int
    measured_order: float
    follows_adjoint: bool = False


SCHEMES = {
    "p0": SchemeKey(order=1, measured_order=1.0),
    # Its average at a vertex is only of first order where the cells around it are not symmetric.
    "p1": SchemeKey(order=2, measured_order=1.5),
    "variational": SchemeKey(order=2, measured_order=2.0, follows_adjoint=True),
}
