"""What the solvers assemble is each scheme's optimality system as its forms state it, with its derivative."""

from dataclasses import dataclass, replace
from itertools import combinations, product

import firedrake as fd
import numpy as np
import pytest

import firedrake_sparse as fs
from firedrake_sparse.discretisation.spaces import function
from firedrake_sparse.model.cost_weights import CostWeights
from firedrake_sparse.model.model import Model
from firedrake_sparse.solvers.jacobian import blocks
from firedrake_sparse.solvers.newton import Iterate, Newton
from firedrake_sparse.solvers.solve import Guess, system_for

ALPHA = 0.25
SENSORS = np.array([[0.3, 0.4, 0.6, 1.5, 2], [0.8, 0.15, 0.3, -1, 0.5]])
SIDES = {1: {"dirichlet": "2 + y"}, 2: {"robin": 3, "neumann": "y"}, "default": {"neumann": 1}}
PLACES = {"region": {"control_region": 1}, "side": {"control_boundary": 4}}
TERMS = {
    "symmetric": {"diffusion": "1 + x", "reaction": 2},
    # On this mesh the flow is stabilised.
    "drift": {"diffusion": [[2, 0.5], [0.5, 1]], "velocity": ["60 + 40*x", "-30*y"]},
    "nonlinear": {"nonlinearity": "state^3", "boundary": SIDES | {3: {"nonlinearity": "exp(state / 4)"}}},
    "conductivity": {
        "diffusion": {1: "1 + state^2 / 4", "default": {"state": [-9, 1, 9], "value": [1, 2, 5]}},
        "boundary": SIDES | {3: {"convection": {"h": "1 + x", "ambient": 2}}},
        "loads": {"inside": {"region": 1, "total": 2}, "outside": {"boundary": 2, "total": -1}},
    },
}


@dataclass(frozen=True)
class Case:
    scheme: str
    observed: str
    terms: str
    place: str
    has_budget: bool
    dim: int = 2

    def __str__(self):
        return "-".join(map(str, vars(self).values()))

    def problem(self, **keys):
        observations = {
            "region": {"observation_region": 1, "target": "x - y"},
            "side": {"observation_boundary": 2, "target": "x - y"},
            "sensors": {"sensors": self.sensors},
        }
        common = {"alpha": ALPHA, "lower": -1, "upper": 2, "source": "1 + x*y", "boundary": SIDES}
        return fs.Problem(**common | observations[self.observed] | TERMS[self.terms] | PLACES[self.place] | keys)

    @property
    def sensors(self):
        return SENSORS if self.dim == 3 else np.delete(SENSORS, 2, axis=1)

    def mesh(self):
        grid = fd.UnitSquareMesh(8, 4) if self.dim == 2 else fd.UnitCubeMesh(8, 2, 2)
        lower_half = fd.conditional(fd.SpatialCoordinate(grid)[1] < 0.5, 1, 0)
        return fd.RelabeledMesh(grid, [fd.Function(fd.FunctionSpace(grid, "DG", 0)).interpolate(lower_half)], [1])


CASES = [
    Case("p0", "region", "symmetric", "region", False),
    Case("p0", "side", "drift", "side", True),
    Case("p0", "sensors", "nonlinear", "region", True),
    Case("p1", "region", "drift", "region", True),
    Case("p1", "side", "nonlinear", "region", False),
    Case("p1", "sensors", "symmetric", "side", False),
    Case("variational", "region", "nonlinear", "side", True),
    Case("variational", "side", "symmetric", "region", True),
    Case("variational", "sensors", "drift", "region", False),
    Case("p0", "region", "conductivity", "side", False),
    Case("p1", "sensors", "conductivity", "region", True),
    Case("variational", "side", "conductivity", "region", False),
]
IN_3D = [
    Case("p1", "region", "symmetric", "region", False, 3),
    Case("variational", "sensors", "symmetric", "side", True, 3),
]
EVERY_CASE = pytest.mark.parametrize(
    "case", [*CASES[:9], *(pytest.param(case, marks=pytest.mark.long) for case in CASES[9:] + IN_3D)], ids=str
)


def test_the_cases_cover_every_pair():
    for names in combinations(["scheme", "observed", "terms", "place", "has_budget"], 2):
        columns = [[getattr(case, name) for case in CASES] for name in names]
        assert set(zip(*columns, strict=True)) == set(product(*columns))


def linearised_at(model, scheme, state, p):
    guess = Guess([function(model.spaces.linear, state)], [function(model.spaces.linear, p)])
    return system_for(model, scheme, "direct", guess=guess)


def newton_at(system, y, p, beta):
    return Newton(system.law, system.preconditioners, Iterate(y, p, CostWeights(ALPHA, beta)))


def load_of_sensors(model, table, state):
    """Σ weight (state − target) v at the sensors, each of which lies inside one cell."""
    load = np.zeros(len(state))
    cells = model.spaces.linear.cell_node_map().values
    corners = np.insert(model.spaces.mesh.coordinates.dat.data_ro[cells], 0, 1, axis=2)
    for *point, target, weight in table:
        barycentric = np.linalg.inv(corners.swapaxes(1, 2)) @ [1, *point]
        cell = barycentric.min(axis=1).argmax()
        load[cells[cell]] += weight * (barycentric[cell] @ state[cells[cell]] - target) * barycentric[cell]
    return load


def spending_of(control, p):
    """‖u‖₁ for α = β = 1/4, with the projection formula as the paper has it."""
    if control.name == "variational":
        u = fd.max_value(-1, fd.min_value(2, -fd.sign(p) * fd.max_value(abs(p) - 0.25, 0) / ALPHA))
        return fd.assemble(control.form.place.integral(abs(u), 4))
    w = fd.TestFunction(control.space)
    masses, products = (fd.assemble(control.form.place.integral(z * w, 2)).dat.data_ro for z in (1, p))
    average = products[masses > 0] / masses[masses > 0]
    return masses[masses > 0] @ abs(np.clip(-np.sign(average) * np.maximum(abs(average) - 0.25, 0) / ALPHA, -1, 2))


@pytest.mark.long
@EVERY_CASE
@pytest.mark.sampled(2)
def test_the_residual_is_that_of_the_forms(case):
    mesh = case.mesh()
    random = np.random.default_rng(0)
    # The kinks of this adjoint lie between the cells, so that the forms' quadrature is exact.
    steps = np.array([0, 0.25, 0.5, 0.75, 0.5, 0.25, -0.25, -0.75, -1])
    p = steps[np.rint(8 * mesh.coordinates.dat.data_ro[:, 0]).astype(int)]
    weights = CostWeights(ALPHA, 0.125)
    model = Model(case.problem(beta=weights.beta, beta_weight=2), mesh)
    linear = model.spaces.linear
    with system_for(model, case.scheme, "direct") as system:
        free = ~system.equations.fixed
        y = free * random.normal(size=len(free))
        state = system.equations.state_of(y)
        if case.has_budget:  # It leads to the same β, from another.
            budget = 2 * spending_of(system.control, function(linear, p))
            model = Model(case.problem(budget=budget, beta_weight=2), mesh)

    with linearised_at(model, case.scheme, state.dat.data_ro, p) as system:
        control = system.control
        u = random.random(len(control.box[0]))
        newton = newton_at(system, y, p, beta=0.3 if case.has_budget else weights.beta)
        found = newton.residual(np.concatenate([y, p, u]))
        newton.residual(np.concatenate([y, 2 * p, u]))
        assert (newton.residual(np.concatenate([y, p, u])) == found).all()

    unknowns = [function(control.space, control.nodes.spread(part)) for part in np.split(u, 2)] if len(u) else []
    forms = control.optimality_system(state, function(linear, p), unknowns, weights)
    of_state, of_adjoint, *rows = (fd.assemble(form).dat.data_ro for form in forms)
    if case.observed == "sensors":
        of_adjoint = of_adjoint - load_of_sensors(model, case.sensors, state.dat.data_ro)
    found_state, found_adjoint, found_rows = blocks(found, len(free))
    assert found_state == pytest.approx(free * of_state, abs=1e-11)
    assert found_adjoint == pytest.approx(free * of_adjoint / ALPHA**0.5, abs=1e-11)
    if rows:
        acts = np.tile(control.nodes.masses > 0, 2)
        expected = np.concatenate([row[model.patch.used_nodes(control.space)] for row in rows]) / ALPHA
        assert acts.sum() >= len(u) / 2
        assert found_rows[acts] == pytest.approx(expected[acts], abs=1e-11)


@EVERY_CASE
def test_the_jacobian_is_that_of_difference_quotients(case):
    mesh = case.mesh()
    random = np.random.default_rng(1)
    problem = case.problem(beta=0.15, beta_weight="1 + x")
    model = Model(problem, mesh)
    free = ~model.dirichlet.fixed
    y, dy, dp = free * random.normal(size=(3, len(free)))
    p = free * (0.6 * np.sin(7 * mesh.coordinates.dat.data_ro[:, 0]) + 0.1 * random.normal(size=len(free)))
    with system_for(model, case.scheme, "direct") as system:
        lifting = system.equations.lifting.dat.data_ro.copy()
        response = system.control.respond(p, CostWeights.of(problem))
        lower, upper = system.control.box
    if case.has_budget:
        model = Model(replace(problem, beta=None, budget=response.spending), mesh)
    u = np.clip(response.unknowns, lower, upper)
    is_free = (lower < u) & (u < upper)
    du = is_free * random.normal(size=len(u))
    kept = np.concatenate([np.ones(2 * len(free), bool), is_free])
    x, direction = np.concatenate([y, p, u]), np.concatenate([dy, dp, du])

    def residual(t):
        y, p, _ = blocks(x + t * direction, len(free))
        with linearised_at(model, case.scheme, lifting + y, p) as system:
            return newton_at(system, y, p, problem.beta).residual(x + t * direction)[kept]

    with linearised_at(model, case.scheme, lifting + y, p) as system:
        matrix = newton_at(system, y, p, problem.beta).matrix(np.flatnonzero(is_free))
        assert matrix.control.has_low_rank_part == case.has_budget
        assert system.equations.is_stabilised == (case.terms == "drift")
        found = matrix @ direction[kept]
    assert is_free.any() or not len(u)
    assert found == pytest.approx((residual(1e-6) - residual(-1e-6)) / 2e-6, abs=1e-6)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_the_state_operator_solves_and_transposes_by_slices(solver):
    case = CASES[3]
    model = Model(case.problem(beta=0), case.mesh())
    z, w = ~model.dirichlet.fixed * np.random.default_rng(2).normal(size=(2, 3, len(model.dirichlet.fixed)))
    with system_for(model, case.scheme, solver) as system:
        forward, transposed = system.operator.forward, system.operator.transposed
        assert forward.apply(z) @ w.T == pytest.approx(z @ transposed.apply(w).T)
        for operator in (forward, transposed):
            assert operator.solve(operator.apply(z)) == pytest.approx(z, abs=1e-5)
