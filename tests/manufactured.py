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
        return [fd.assemble((as_ufl(text(exact), "", mesh) - found) ** 2 * dx) ** 0.5 for exact, found in pairs]


def manufactured(dim=2, diffusion=None, velocity=None, nonlinearity=0, on_side=0):
    axes = [x, y, z][:dim]
    kappa, b = sp.Matrix(diffusion or sp.eye(dim)), sp.Matrix(velocity or [0] * dim)
    across = sp.prod(4 * axis * (1 - axis) for axis in axes[1:])
    Y, d, e = 1 + x * (1 - x) * y + sp.sin(3 * x) * (1 - x) * across, sp.sympify(nonlinearity), sp.sympify(on_side)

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
    right = {"robin": 2, "neumann": text((kappa * gradient(Y))[0] + 2 * Y + e.subs(state, Y))}
    terms = {
        "diffusion": [[text(entry) for entry in row] for row in kappa.tolist()] if diffusion else 1,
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
SOLID = {"diffusion": [[2, 0.5, 0], [0.5, 1, 0], [0, 0, 3]], "velocity": [3, 0, -2], "nonlinearity": sp.exp(state / 2)}


def layers(epsilon):
    """After Collis and Heinkenschloss: the state has layers at x = 1 and y = 1, and the adjoint at x = 0 and y = 0."""

    def profile(s):
        return s - (sp.exp((s - 1) / epsilon) - sp.exp(-sp.S(1) / epsilon)) / (1 - sp.exp(-sp.S(1) / epsilon))

    # −ε f″ + f′ = 1 for each factor.
    Y, P = profile(x) * profile(y), profile(1 - x) * profile(1 - y)
    U = projection(P)
    source, target = profile(x) + profile(y) - U, Y - profile(1 - x) - profile(1 - y)
    data = {"source": text(source), "target": text(target), "diffusion": epsilon, "velocity": [1, 1]}
    return Known(fs.Problem(alpha=ALPHA, beta=BETA, lower=LOWER, upper=UPPER, **data), "unit-square", Y, P, U, 0, 0)
