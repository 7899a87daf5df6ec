"""Problems whose data SymPy derives from an optimal pair, without any of the package's forms.

The domain is the unit square or cube. The state is given on x = 0 and on all sides but x = 1, which has a flux.
"""

from dataclasses import dataclass

import firedrake as fd
import numpy as np
import sympy as sp

import firedrake_sparse as fs
from firedrake_sparse.discretisation.fields import as_ufl

x, y, z, state = sp.symbols("x y z state", real=True)
ALPHA, BETA, LOWER, UPPER = 0.1, 0.2, -4, 3


def text(expression):
    return str(sp.sympify(expression).evalf(17)).replace("Abs", "abs").replace("Max", "max").replace("Min", "min")


def projection(p, price=BETA):
    return sp.Min(UPPER, sp.Max(LOWER, (sp.Max(-p - price, 0) - sp.Max(p - price, 0)) / ALPHA))


def gauss(expression, axes, count=None):
    """Over the unit interval, square or cube."""
    count = count or {1: 2000, 2: 200, 3: 40}[len(axes)]
    nodes, weights = np.polynomial.legendre.leggauss(2)
    line, weights = ((np.arange(count)[:, None] + (nodes + 1) / 2) / count).ravel(), np.tile(weights, count) / 2 / count
    values = sp.lambdify(axes, expression, [{"Max": np.maximum, "Min": np.minimum}, "numpy"])(
        *np.ix_(*[line] * len(axes))
    )
    values = np.broadcast_to(values, (len(line),) * len(axes))
    for _ in axes:
        values = values @ weights
    return float(values)


@dataclass
class Known:
    problem: fs.Problem
    shape: str
    state: sp.Expr
    adjoint: sp.Expr
    control: sp.Expr
    objective: float
    control_l1: float

    def errors(self, solution):
        """In L², of the state, the adjoint and the control."""
        mesh = solution.mesh
        dx = fd.dx(domain=mesh, degree=6)
        pairs = (
            (self.state, solution.state),
            (self.adjoint, solution.adjoint),
            (self.control, solution.control_expression),
        )
        measures = dx, dx, fd.ds(2, domain=mesh, degree=8) if self.problem.control_boundary else dx
        squares = ((as_ufl(text(exact), "", mesh) - found) ** 2 for exact, found in pairs)
        return [fd.assemble(square * measure) ** 0.5 for square, measure in zip(squares, measures, strict=True)]


def manufactured(dim=2, diffusion=None, velocity=None, nonlinearity=0, on_side=0):
    axes = [x, y, z][:dim]
    kappa, b = sp.Matrix(diffusion or sp.eye(dim)), sp.Matrix(velocity or [0] * dim)
    across = sp.prod(4 * axis * (1 - axis) for axis in axes[1:])
    Y, d, e = 1 + x * (1 - x) * y + sp.sin(3 * x) * (1 - x) * across, sp.sympify(nonlinearity), sp.sympify(on_side)
    given, slope, kappa = kappa, kappa.diff(state).subs(state, Y), kappa.subs(state, Y)

    def gradient(f):
        return sp.Matrix([sp.diff(f, axis) for axis in axes])

    def divergence(flux):
        return sum(sp.diff(flux[i], axis) for i, axis in enumerate(axes))

    # On x = 1 the adjoint has (κ ∇p + b p) · n + (2 + e′(y)) p = 0, which the last term of P is chosen for.
    P = x * (2 - 3 * x) * across**2
    excess = ((kappa * gradient(P) + b * P)[0] + (2 + sp.diff(e, state).subs(state, Y)) * P) / kappa[0, 0]
    P = sp.factor(P + x**2 * (1 - x) * excess.subs(x, 1))
    U = projection(P)
    source = -divergence(kappa * gradient(Y)) + b.dot(gradient(Y)) + d.subs(state, Y) - U
    misfit = -divergence(kappa * gradient(P) + b * P) + sp.diff(d, state).subs(state, Y) * P
    misfit += (slope * gradient(Y)).dot(gradient(P))
    right = {"robin": 2, "neumann": text((kappa * gradient(Y))[0] + 2 * Y + e.subs(state, Y))}
    terms = {
        "diffusion": [[text(entry) for entry in row] for row in given.tolist()] if diffusion else 1,
        "velocity": [text(entry) for entry in b] if velocity else None,
        "nonlinearity": text(d) if d else None,
    }
    sides = {"right": right | ({"nonlinearity": text(e)} if e else {}), "default": {"dirichlet": text(Y)}}
    problem = fs.Problem(
        alpha=ALPHA, beta=BETA, lower=LOWER, upper=UPPER, source=text(source), target=text(Y - misfit),
        boundary=sides, **terms,
    )  # fmt: skip
    objective = gauss(misfit**2 / 2 + ALPHA / 2 * U**2 + BETA * abs(U), axes)
    return Known(problem, ["unit-square", "unit-cube"][dim - 2], Y, P, U, objective, gauss(abs(U), axes))


TERMS = {
    "matrix": {"diffusion": [[2 + x, y / 2], [y / 2, 1]]},
    "velocity": {"velocity": [6 + 4 * x, -3 * y]},
    "nonlinear": {"nonlinearity": state**3, "on_side": state**4 / 20},
}
TERMS["all"] = {key: value for terms in TERMS.values() for key, value in terms.items()}
TERMS["conductivity"] = {"diffusion": [[1 + state**2 / 2, 0], [0, 1 + state**2 / 2]]}
SOLID = {"diffusion": [[2, 0.5, 0], [0.5, 1, 0], [0, 0, 3]], "velocity": [3, 0, -2], "nonlinearity": sp.exp(state / 2)}


def on_sides(dim=2, controls=True, observes=True, weight=1, flow=0, radiation=0):
    """The control acts on x = 1 if it `controls`, and the misfit is measured on x = 0 and inside if it `observes`.

    x = 0 is insulated, and x = 1 has a Robin term. On the other sides the state is given.
    """
    axes, across = [x, y, z][:dim], sp.prod(4 * axis * (1 - axis) for axis in [y, z][: dim - 1])
    Y, e = 1 + y + sp.sin(2 * x) * across, radiation * state**4

    def laplacian(f):
        return sum(sp.diff(f, axis, 2) for axis in axes)

    # With the velocity (flow, 0), P has p′ + (flow + 2 + e′(y)) p = 0 on x = 1, and p′ + flow p = 0 on x = 0.
    P = (3 * y - 2) * across * (1 - flow * x * (1 - x) ** 2)
    if observes:
        P += x * (1 - x) ** 2 * across
    P += x**2 * (1 - x) * (flow + 2 + sp.diff(e, state).subs(state, Y)).subs(x, 1) * P.subs(x, 1)
    U, misfit = projection(P, BETA * weight), -laplacian(P) - flow * sp.diff(P, x)
    on_left = -(sp.diff(P, x) + flow * P).subs(x, 0)
    flux = sp.diff(Y, x) + 2 * Y + e.subs(state, Y) - (U if controls else 0)
    sides = {
        "left": {"neumann": text(-sp.diff(Y, x))},
        "right": {"robin": 2, "neumann": text(flux.subs(x, 1)), "nonlinearity": text(e) if radiation else None},
        "default": {"dirichlet": text(Y)},
    }
    problem = fs.Problem(
        alpha=ALPHA, beta=BETA, lower=LOWER, upper=UPPER, boundary=sides, velocity=[flow, 0, 0][:dim] if flow else None,
        source=text(-laplacian(Y) + flow * sp.diff(Y, x) - (0 if controls else U)),
        target=f"where(x < 1e-12, {text(Y - on_left)}, {text(Y - misfit)})" if observes else text(Y - misfit),
        beta_weight=None if weight == 1 else text(weight), control_boundary="right" if controls else None,
        observation_boundary="left" if observes else None, observation_region=1 if observes else None,
    )  # fmt: skip

    def over_control(f):
        return gauss(f.subs(x, 1), axes[1:]) if controls else gauss(f, axes)

    objective = gauss(misfit**2 / 2, axes) + over_control(ALPHA / 2 * U**2 + BETA * weight * abs(U))
    objective += gauss(on_left**2 / 2, axes[1:]) if observes else 0
    return Known(problem, ["unit-square", "unit-cube"][dim - 2], Y, P, U, objective, over_control(abs(U)))


SIDES = {
    "boundary control": {"observes": False},
    "boundary observation": {"controls": False},
    "weight": {"controls": False, "observes": False, "weight": 1 + 3 * x * y},
    "all, with flow and radiation": {"weight": 1 + y, "flow": 2, "radiation": sp.Rational(1, 100)},
}


def sensor_in_disc(offset, alpha=0.01):
    """With no bounds, p = s G, for Green's function G and s = y − 1 at the sensor. So s = −1 / (1 + ‖G‖² / α)."""
    green = sp.log(((offset * x - 1) ** 2 + (offset * y) ** 2) / ((x - offset) ** 2 + y**2)) / (4 * sp.pi)
    r, angle = (np.arange(1500) + 0.5) / 1500, (np.arange(1500) + 0.5) * np.pi / 750
    square = (
        np.mean(sp.lambdify((x, y), green**2)(np.outer(r, np.cos(angle)), np.outer(r, np.sin(angle))).T * r) * 2 * np.pi
    )
    s = -1 / (1 + square / alpha)
    return Known(
        fs.Problem(alpha=alpha, beta=0, sensors=[[offset, 0, 1]]), "disc", 0, s * green, -s * green / alpha, -s / 2, 0
    )


def layers(epsilon):
    """After Collis and Heinkenschloss: the state has layers at x = 1 and y = 1, and the adjoint at x = 0 and y = 0."""

    def profile(s):
        # SymPy's own exp would be split into two factors, one of which underflows.
        return s - (sp.Function("exp")((s - 1) / epsilon) - np.exp(-1 / epsilon)) / (1 - np.exp(-1 / epsilon))

    # −ε f″ + f′ = 1 for each factor.
    Y, P = profile(x) * profile(y), profile(1 - x) * profile(1 - y)
    U = projection(P)
    source, target = profile(x) + profile(y) - U, Y - profile(1 - x) - profile(1 - y)
    data = {"source": text(source), "target": text(target), "diffusion": epsilon, "velocity": [1, 1]}
    return Known(fs.Problem(alpha=ALPHA, beta=BETA, lower=LOWER, upper=UPPER, **data), "unit-square", Y, P, U, 0, 0)


def bang_off_bang(dim):
    """With p = sin 2πx sin πy (sin πz), y = 0 and β = ½, the control is ∓1 on two mirrored islands, where |p| > ½.

    Returns the problem, its objective, and an island's size.
    """
    p = " * ".join(["sin(2*pi*x)", "sin(pi*y)", "sin(pi*z)"][:dim])
    source, target = f"sign({p}) * (abs({p}) > 0.5)", f"-{3 + dim} * pi^2 * {p}"
    height = sp.sin(sp.pi * y) * (sp.sin(sp.pi * z) if dim == 3 else 1)
    island = gauss(sp.Rational(1, 2) - sp.asin(sp.Min(1, 1 / (2 * height))) / sp.pi, [y, z][: dim - 1])
    problem = fs.Problem(alpha=0, beta=0.5, lower=-1, upper=1, source=source, target=target)
    return problem, (3 + dim) ** 2 * np.pi**4 / 2 ** (dim + 1) + island, island
