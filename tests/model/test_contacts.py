"""`[contacts]`: the state jumps between two regions, by the flux over the conductance."""

import json
import math
from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
import sympy as sp
from contact_cases import (
    HALVES,
    INSULATED,
    blocks,
    contact_row,
    joint,
    optimum_of_halves,
    optimum_of_rings,
    tubes,
)
from running import call, solved
from support import assert_same_history, cli, history, long, program

import firedrake_sparse as fs
from firedrake_sparse import InputError
from firedrake_sparse.discretisation.spaces import Spaces
from firedrake_sparse.loop import subdividing
from firedrake_sparse.model.located_points import LocatedPoints
from firedrake_sparse.model.model import Model
from firedrake_sparse.solvers.equations import AssembledForm

pytestmark = pytest.mark.filterwarnings("ignore::firedrake_sparse.common.warning.SparseWarning")

# Heat runs from x = 0 to x = 1 through the two halves of the square.
THROUGH = fs.Problem(
    boundary=INSULATED | {4: {"dirichlet": 100}, 2: {"dirichlet": 20}},
    contacts=joint(4),
)
FILE = """
[domain]
polygon = [[0, 0], [1, 0], [1, 1], [0, 1]]
regions = { chip = [[0.25, 0.25], [0.75, 0.25], [0.75, 0.5], [0.25, 0.5]] }

[parameters]
glue = 4

[problem]
alpha = 1e-2
beta = 1e-3
target = 1
source = { chip = 8, default = 0 }
control_region = "chip"

[contacts.joint]
between = ["chip", "default"]
conductance = "glue"

[adapt]
control_rtol = 1e-6

[output]
report = false
"""


def last_level(problem, domain, *scheme, **options):
    *_, last = fs.adapt(problem, domain, *scheme, **options)
    return last


@pytest.mark.long
@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.sampled
def test_blocks_and_tubes_match_their_closed_forms(dim, ranks):
    for name, errors in program("jumps.py", dim, ranks=ranks).items():
        assert abs(errors.pop("balance")) < 1e-6, name
        assert errors == pytest.approx(dict.fromkeys(errors, 0), abs=1e-3), name


@pytest.mark.long
@pytest.mark.parametrize(("length", "degree"), [(1e-6, 1e4), (1e5, 1e-7)])
def test_units_do_not_matter(length, degree):
    case = blocks(2, length, degree)
    row = contact_row(fs.simulate(case.problem, case.domain, max_levels=2).solution)
    expected = pytest.approx((case.crossing, case.jump, case.size), rel=1e-9, abs=0)
    assert (row["crossing"], row["jump"], row["size"]) == expected


@pytest.mark.long
@pytest.mark.parametrize(
    ("scheme", "solver", "cubic"), [("p0", "direct", 0), ("p1", "iterative", 0), ("variational", "direct", 2)]
)
@pytest.mark.sampled(2)
def test_every_scheme_reaches_a_manufactured_control_and_knows_its_error(scheme, solver, cubic):
    known = optimum_of_halves(sp.Integer(3), cubic) if cubic else optimum_of_halves()
    last = last_level(known.problem, known.domain, scheme, solver=solver, max_dofs=4e4, control_rtol=1e-4)
    error, share = known.control_error(last.solution)
    assert share < 0.01
    assert last.control_error_estimate == pytest.approx(error, rel=0.1)


@pytest.mark.long
def test_the_controls_error_is_known_beside_a_curved_contact():
    known = optimum_of_rings()
    last = last_level(known.problem, known.domain, "variational", max_dofs=1e4, control_rtol=1e-4)
    error, share = known.control_error(last.solution)
    assert share < 0.01
    assert last.control_error_estimate == pytest.approx(error, rel=0.1)


@pytest.mark.long
def test_the_estimator_follows_the_error_of_an_exact_pair_that_must_suit_the_contact():
    known = optimum_of_halves(sp.Integer(3))
    levels = list(fs.adapt(known.with_exact, known.domain, "p0", marking="predictive", max_dofs=1e4))[-3:]
    rate = np.polyfit(np.log([level.ndof for level in levels]), np.log([level.error for level in levels]), 1)[0]
    assert rate == pytest.approx(-0.5, abs=0.1)
    effectivities = [level.effectivity for level in levels]
    assert max(effectivities) < 1.2 * min(effectivities)
    with pytest.raises(InputError, match="exact.state: its flux is not the conductance of contacts.joint"):
        fs.adapt(replace(known.with_exact, contacts=joint(3.01)), known.domain)


@pytest.mark.long
def test_a_tight_contact_costs_multigrid_few_more_iterations():
    def iterations(conductance):
        known = optimum_of_halves(sp.Float(conductance))
        mesh = fs.make_mesh(known.domain, maxh=0.03, contacts=known.problem.contacts)
        return fs.solve(known.problem, mesh, "p1", solver="iterative").krylov_iterations

    assert iterations(1e7) <= 2 * iterations(1)


@pytest.mark.long
def test_a_conductivity_of_the_state_meets_a_contact():
    """With κ = state, the flux is the fall of state² / 2 over each half's length. Here it is 64."""
    boundary = INSULATED | {4: {"dirichlet": 14}, 2: {"dirichlet": 2}}
    problem = fs.Problem(diffusion="state", boundary=boundary, contacts=joint(64 / (math.sqrt(132) - math.sqrt(68))))
    row = contact_row(fs.simulate(problem, HALVES, max_dofs=2000).solution)
    assert (row["crossing"], row["jump"]) == pytest.approx((64, math.sqrt(132) - math.sqrt(68)), rel=1e-3)


@pytest.mark.parametrize(("dim", "degree"), [(2, 1), long(3, 2)])
def test_the_matrix_and_the_form_integrate_the_jumps(dim, degree):
    problem = fs.Problem(contacts=joint("1 + y"))
    mesh = fs.make_mesh(blocks(dim).domain, maxh=0.6, contacts=problem.contacts)
    model = Model(problem, mesh)
    space = fd.FunctionSpace(mesh, "CG", degree)
    x, y, *_ = fd.SpatialCoordinate(mesh)
    factor = fd.Function(model.spaces.constant).interpolate(fd.conditional(x < 1, 3, 1))
    z = fd.Function(space).interpolate(factor * y**degree).dat.data_ro
    # ∫ |∇z|² over blocks of the lengths 1 and 2, and ∫ (1 + y) [z]² over the contact.
    in_blocks = (3**2 + 2) * degree**2 / (2 * degree - 1)
    energy = in_blocks + (3 - 1) ** 2 * (1 / (2 * degree + 1) + 1 / (2 * degree + 2))
    assembled = AssembledForm(model.state, space, np.zeros(len(z), bool))
    assert [z @ assembled.apply(z, precise) for precise in (False, True)] == pytest.approx([energy, energy])


def test_a_point_beside_a_curved_contact_lies_in_its_own_body():
    case = tubes(2)
    mesh = fs.make_mesh(case.domain, contacts=case.problem.contacts)
    spaces = Spaces(mesh)
    angles = np.linspace(0.1, 1.5, 15)
    directions = np.column_stack([np.cos(angles), np.sin(angles)])
    for radius in (1.495, 1.505):
        located = LocatedPoints(spaces, radius * directions)
        centres = np.linalg.norm(spaces.centroids.dat.data_ro[located.cells], axis=1)
        assert ((centres < 1.45) == (radius < 1.5)).all()
    for direction in directions:
        with pytest.raises(InputError, match="contacts.joint: the sensor or probe at .* lies on it"):
            LocatedPoints(spaces, 1.5 * direction[None])


@pytest.mark.long
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"probes": {"on": [0.5, 0.3]}}, r"contacts.joint: the sensor or probe at \(0.5, 0.3\) lies on it"),
        ({"sensors": [[0.5, 0.3, 1]]}, r"contacts.joint: the sensor or probe at \(0.5, 0.3\) lies on it"),
        ({"velocity": [1, 0]}, "velocity: crosses contacts.joint"),
        ({"velocity": [0.1, 1]}, "velocity: crosses contacts.joint"),
        ({"contacts": joint("y - 0.5")}, "contacts.joint.conductance: must be greater than 0"),
        ({"boundary": INSULATED}, "the operator is singular"),
    ],
)
def test_what_cannot_go_with_a_contact_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        fs.simulate(replace(THROUGH, **change), HALVES)


@pytest.mark.long
def test_a_flow_may_run_along_a_contact():
    """It does not change a state that is constant along it."""
    solution = fs.simulate(replace(THROUGH, velocity={"a": [0, 3], "b": [0, 0]}), HALVES, max_levels=1).solution
    assert contact_row(solution)["crossing"] == pytest.approx(80 / (1 + 1 / 4))


def test_a_condition_on_a_contact_is_refused():
    case = tubes(2)
    for condition, message in (({"dirichlet": 0}, "overlaps contacts.joint"), ({"robin": 1}, "lies inside the domain")):
        problem = replace(case.problem, boundary=case.problem.boundary | {"between": condition})
        with pytest.raises(InputError, match=f"boundary.between: {message}"):
            fs.simulate(problem, case.domain)


def test_a_mesh_must_have_been_made_for_the_problems_contacts():
    problem = replace(THROUGH, alpha=1, beta=1, target=0)
    for mesh in (fs.make_mesh(HALVES), fd.UnitSquareMesh(2, 2), fs.make_mesh(HALVES, contacts=swapped(problem))):
        with pytest.raises(InputError, match=r"contacts.joint: the mesh is not open .* contacts=problem.contacts"):
            fs.solve(problem, mesh)
    mesh = fs.make_mesh(HALVES, contacts=problem.contacts)
    with pytest.raises(InputError, match="mesh: it is open along contacts.joint, which the problem does not have"):
        fs.solve(replace(problem, contacts={}), mesh)
    mesh.coordinates.dat.data[:] *= 2
    with pytest.raises(InputError, match="mesh: it has been moved"):
        fs.solve(problem, mesh)


def swapped(problem):
    return replace(problem, contacts=joint(4, between="ba")).contacts


@pytest.mark.long
def test_a_run_with_a_contact_is_never_subdivided(monkeypatch):
    with pytest.raises(InputError, match=r"subdivisions: cannot be used with \[contacts\]"):
        fs.simulate(THROUGH, HALVES, subdivisions=1)
    monkeypatch.setattr(subdividing, "_FROM_CELLS", 100)
    monkeypatch.setattr(subdividing, "_LEAST_GRADED_CELLS", 10)
    case = blocks(2)
    runs = [
        fs.simulate(each, case.domain, max_dofs=2000) for each in (case.problem, replace(case.problem, contacts={}))
    ]
    assert [run.level.subdivisions > 0 for run in runs] == [False, True]


@pytest.mark.long
def test_a_run_is_checked_resumed_on_two_ranks_and_loaded(tmp_path, capsys):
    file = tmp_path / "chip.toml"
    file.write_text(FILE)
    assert call("check", file) == 0
    assert "joint: between chip and default, on a face of size 1.5, with the conductance 4" in capsys.readouterr().out

    whole = solved(file, tmp_path / "whole", 4, "--set", "output.report=true")
    solved(file, tmp_path / "parts", 2)
    cli("solve", file, "--out", tmp_path / "parts", "--max-levels", 4, "--resume", ranks=2)
    assert_same_history(history(tmp_path / "parts"), whole, rel=1e-3)  # The control's estimate is no closer.

    # All that the chip gains leaves it through the contact.
    balance = {row["name"]: row for row in json.loads((tmp_path / "parts/summary.json").read_text())["balance"]}
    gained = 8 * 0.125 + balance["control"]["inflow"]
    loaded = contact_row(fs.load(tmp_path / "parts").solution)
    for row in (balance["joint"], loaded):
        assert (row["inflow"], row["crossing"], row["jump"]) == pytest.approx((0, gained, gained / (4 * 1.5)))
    assert balance["outer"]["inflow"] == pytest.approx(-gained)


@pytest.mark.long
@pytest.mark.study
def test_a_sweep_varies_the_conductance_and_the_order_of_the_regions(tmp_path):
    (tmp_path / "chip.toml").write_text(FILE)
    (tmp_path / "sweep.toml").write_text(
        """
        problem = "chip.toml"
        set = { "adapt.max_levels" = 1, "problem.beta" = 100 }
        [grid]
        "parameters.glue" = [2, 8]
        "contacts.joint.between" = [["chip", "default"], ["default", "chip"]]
        """
    )
    assert call("sweep", tmp_path / "sweep.toml", "--out", tmp_path / "out") == 0
    balances = [json.loads(path.read_text())["balance"] for path in tmp_path.glob("out/*/summary.json")]
    jumps = sorted(row["jump"] for balance in balances for row in balance if row["kind"] == "contact")
    assert jumps == pytest.approx([1 / (glue * 1.5) for glue in (-2, -8, 8, 2)])
