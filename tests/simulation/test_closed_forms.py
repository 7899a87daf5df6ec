"""`fs.simulate` against closed forms, with loads, probes, convection, radiation and a conductivity of the state."""

import numpy as np
import pytest
from closed_forms import KNOWN, fin, found_and_right
from scipy.special import erf
from support import long, program

import firedrake_sparse as fs

pytestmark = pytest.mark.filterwarnings("ignore:The answer has not settled")
HELD = {"left": {"dirichlet": 0}, "right": {"dirichlet": 500}, "default": {"neumann": 0}}


def assert_right(found, right, imbalance):
    assert found == pytest.approx(right, rel=1e-3)
    assert imbalance < 1e-6


@pytest.mark.parametrize(
    ("name", "dim"), [("fin", 2), *(long(name, dim) for name in KNOWN for dim in (2, 3) if (name, dim) != ("fin", 2))]
)
@pytest.mark.sampled
def test_a_closed_form_is_reached(name, dim):
    assert_right(*found_and_right(*KNOWN[name](dim)))


@pytest.mark.long
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.sampled
def test_the_closed_forms_are_reached_on_two_ranks(dim):
    for figures in program("closed_forms_on_ranks.py", dim, ranks=2).values():
        assert_right(*figures)


@pytest.mark.long
@pytest.mark.parametrize(("metre", "kelvin"), [(1e3, 1e-6), (1e-4, 1e5)])
def test_other_units_give_the_same_meshes_and_verdict(metre, kelvin):
    plain, scaled = (fs.simulate(**keywords) for keywords, _ in (fin(2), fin(2, metre, kelvin)))
    assert [row["ndof"] for row in scaled.history] == [row["ndof"] for row in plain.history]
    assert scaled.solution.probes["tip"] == pytest.approx(kelvin * plain.solution.probes["tip"], rel=1e-7)
    assert plain.verdict["settled"] and scaled.verdict["settled"]


@pytest.mark.long
def test_a_steep_conductivity_by_region_is_solved_from_a_cold_start():
    # On the left κ = exp(y / 50), whose integral is 50 (κ − 1). On the right κ = 1000.
    halves = fs.Domain(
        polygon=[[0, 0], [2, 0], [2, 1], [0, 1]],
        regions={"steep": [[0, 0], [1, 0], [1, 1], [0, 1]]},
        boundaries={"left": "x == 0", "right": "x == 2"},
    )
    flux = 50 * (np.exp(200 / 50) - 1)
    sides = HELD | {"right": {"dirichlet": 200 + flux / 1000}}
    problem = fs.Problem(
        diffusion={"steep": "exp(state / 50)", "default": 1000}, boundary=sides, probes={"p": [0.5, 0.4]}
    )
    right = {"p": 50 * np.log(1 + flux / 100), "right": flux}
    assert_right(*found_and_right({"problem": problem, "domain": halves, "max_dofs": 8000}, right))


@pytest.mark.long
def test_refining_for_a_probe_beats_refining_without_it():
    # The state is erf(8 x − 4) + x sin 20y. The probe lies where the second part is all of the error.
    state = "erf(8 * x - 4) + 0.01 * sin(20 * y)"
    source = "256 / sqrt(pi) * (8 * x - 4) * exp(-(8 * x - 4)^2) + 4 * sin(20 * y)"
    given = {"source": source, "boundary": {"default": {"dirichlet": state}}}
    point = [0.85, 0.4]
    sizes = []
    for probes in ({"p": point}, {}):
        run = fs.simulate(fs.Problem(**given, probes=probes), "unit-square", max_dofs=3000)
        distances = np.linalg.norm(run.mesh.coordinates.dat.data_ro - point, axis=1)
        sizes.append(np.sort(distances)[10])
        if probes:
            assert run.solution.probes["p"] == pytest.approx(erf(2.8) + 0.01 * np.sin(8), abs=3e-4)
    assert sizes[0] < 0.7 * sizes[1]


@pytest.mark.long
def test_a_load_has_its_total_on_every_mesh_of_a_curved_domain():
    loads = {"core": {"total": 5}, "rim": {"boundary": "circle", "total": -2}}
    problem = fs.Problem(loads=loads, boundary={"circle": {"convection": {"h": 1e-9, "ambient": 0}}})
    for levels in (1, 3):
        solution = fs.simulate(problem, "disc", max_levels=levels).solution
        flows = {entry["name"]: entry["inflow"] for entry in solution.balance}
        assert flows == pytest.approx({"core": 5, "rim": -2, "circle": -3, "source": 0}, rel=1e-7)


@pytest.mark.long
def test_the_balance_has_the_true_sizes_of_a_disc_and_of_the_square_around_it():
    domain = fs.Domain(shape="unit-square", regions={"chip": {"ball": {"centre": [0.4, 0.5], "diameter": 0.4}}})
    problem = fs.Problem(loads={"chip": {"region": "chip", "total": 1}})
    balance = fs.simulate(problem, domain, max_levels=1).solution.balance
    sizes = {entry["name"]: entry["geometry_size"] for entry in balance}
    assert (sizes["source"], sizes["chip"]) == pytest.approx((1, 0.04 * np.pi))


@pytest.mark.long
def test_a_conductivity_that_cannot_carry_the_load_gives_no_result():
    # The integral of κ is at most 20,000, and this source needs 32,500.
    problem = fs.Problem(diffusion="40 - 0.04 * state", source=2e5, boundary=HELD)
    with pytest.raises(fs.SparseError, match="diffusion: must be greater than 0|found no state"):
        fs.simulate(problem, "unit-square", max_dofs=500)


@pytest.mark.long
def test_a_state_beyond_its_table_is_warned_of():
    problem = fs.Problem(diffusion={"state": [0, 250], "value": [40, 20]}, boundary=HELD)
    with pytest.warns(UserWarning, match="its table goes from 0 to 250, but the state there from 0 to 500"):
        run = fs.simulate(problem, "unit-square", max_dofs=500)
    flows = {entry["name"]: entry["inflow"] for entry in run.solution.balance}
    assert flows["right"] == pytest.approx(30 * 250 + 20 * 250, rel=1e-3)
