"""The accuracy of the control's estimate, on problems that no constant was fitted to.

The README quotes this bound. Tune no constant on these problems, or they prove nothing.
"""

import math

import pytest
from exact_cases import pair, singular
from netgen import occ
from support import SCHEMES

import firedrake_sparse as fs


def peak():
    """A smooth peak off the centre, with a diffusion that varies and a reaction."""
    bubble = "16 * x * (1 - x) * y * (1 - y)"
    state = f"{bubble} * exp(-20 * ((x - 0.3)^2 + (y - 0.6)^2))"
    adjoint = f"0.4 * {bubble} * cos(5*x + 2*y)"
    return pair(state, adjoint, alpha=3e-3, diffusion="exp(x - y)", reaction=7), "unit-square"


def notched_square(degrees):
    """(−1, 1)² with a re-entrant corner of this angle at the origin, between the sides 7 and 1."""
    height = math.tan(math.radians(180 - degrees / 2))
    corners = [[0, 0], [-1, -height], [-1, -1], [1, -1], [1, 1], [-1, 1], [-1, height]]
    return fs.Domain(polygon=corners)


def notch():
    """Both sides of a corner of 300° are Dirichlet, so the exponent is 180 / 300."""
    return singular("cos(0.6 * atan2(y, x))", 0.6), notched_square(300)


def mixed_notch():
    """One side of that corner is insulated, which halves the exponent."""
    mode = "sin(0.3 * (atan2(y, x) + 5*pi/6))"
    return singular(mode, 0.3, boundary={7: {"neumann": 0}}), notched_square(300)


def eccentric_ring():
    """The unit disc with a round hole off its centre."""
    shape = occ.WorkPlane().Circle(0, 0, 1).Face() - occ.WorkPlane().Circle(0.3, 0, 0.25).Face()
    bubble = "(1 - x^2 - y^2) * ((x - 0.3)^2 + y^2 - 0.0625)"
    return pair(f"{bubble} * exp(y)", f"2 * {bubble} * (x + y)"), fs.make_mesh(shape, maxh=0.25)


def cylinder():
    """A curved body in 3D."""
    shape = occ.Cylinder((0, 0, 0), occ.Z, r=1, h=1)
    bubble = "4 * z * (1 - z) * (1 - x^2 - y^2)"
    return pair(f"{bubble} * (2 + x)", f"0.3 * {bubble}"), fs.make_mesh(shape, maxh=0.35)


@pytest.mark.long
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(
    ("case", "max_dofs"),
    [(peak, 2e4), (notch, 2e4), (mixed_notch, 2e4), (eccentric_ring, 2e4), (cylinder, 4e4)],
)
@pytest.mark.sampled
def test_every_trusted_estimate_is_within_five_per_cent(case, max_dofs, scheme):
    problem, domain = case()
    levels = fs.adapt(problem, domain, scheme, indicator="control", marking="predictive", max_dofs=max_dofs)
    ratios = []
    for level in levels:
        estimate = fs.estimate_control_error(level.solution)
        ratio = estimate.total / level.true_error.control
        extrapolated = estimate.extrapolated / estimate.total
        print(f"{level.ndof} Ndof: {ratio=:.3f}, {extrapolated=:.1%}, {estimate.resolved=}")
        if estimate.resolved:
            ratios.append(ratio)
    assert ratios
    assert ratios == pytest.approx([1] * len(ratios), abs=0.05)
