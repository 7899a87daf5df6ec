"""The state in time, against closed forms and against an integrator of ordinary equations."""

from contextlib import closing

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import long
from time_cases import SHAPES, assert_closes_in_time

import firedrake_sparse as fs
from firedrake_sparse.discretisation.steps import Steps
from firedrake_sparse.model.timeline import Timeline
from firedrake_sparse.solvers.in_time.stepping import LinearStages

pytestmark = pytest.mark.filterwarnings("ignore:The answer has not settled")
INSULATED = {"default": {"neumann": 0}}


def simulated(domain, keys, **options):
    run = fs.simulate(fs.Problem(**keys), domain, **{"max_levels": 1} | options)
    assert_closes_in_time(run.solution.balance, run.solution.times[-1])
    return run


def energies(solution):
    return {flow["name"]: flow["energy"] for flow in solution.balance}


@pytest.mark.parametrize("dim", [long(2), long(3)])
def test_the_sweep_backwards_is_the_transpose(dim):
    velocity = ["40 * y * (1 + t)", 3, 1][:dim]
    problem = fs.Problem(capacity="1 + x", velocity=velocity, time={"end": 1, "initial": 0})
    timeline = Timeline(problem, fs.make_mesh(SHAPES[dim], maxh=0.3), steps=Steps.between([0, 0.1, 0.15, 0.5, 1]))
    with closing(LinearStages(timeline, "direct", lambda: False)) as stages:
        a, b = np.random.default_rng(0).normal(size=(2, *stages.base.shape))
        assert np.vdot(stages.forward(a), b) == pytest.approx(np.vdot(a, stages.backward(b)), rel=1e-12)


@pytest.mark.long
def test_the_steps_are_of_second_order():
    # The state is even, and y′ + y = cos 3t.
    exact = (np.cos(3) + 3 * np.sin(3) + 9 * np.exp(-1)) / 10
    keys = {"capacity": 2, "reaction": 2, "source": "2 * cos(3 * t)", "boundary": INSULATED}
    runs = [simulated("unit-square", keys | {"time": {"end": 1, "initial": 1, "steps": n}}) for n in (14, 28)]
    coarse, fine = (abs(run.solution.state.dat.data_ro[0] - exact) for run in runs)
    assert coarse / fine == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize(("length", "second", "kelvin"), [(1, 1, 1), long(1e-3, 1e4, 1e-2)])
def test_a_short_pulse_leaves_its_energy_in_an_insulated_body(length, second, kelvin):
    heat = 3 * kelvin * length**2
    pulse = {
        "t": np.array([0, 3.3, 3.3, 3.301, 3.301, 10]) * second,
        "value": np.array([0, 0, 1, 1, 0, 0]) * heat / (1e-3 * second),
    }
    keys = {
        "capacity": 1.5,
        "diffusion": length**2 / second,
        "loads": {"flash": {"total": pulse}},
        "boundary": INSULATED,
    }
    found = simulated("unit-square", keys | {"time": {"end": 10 * second, "initial": 20}}, scale=length).solution
    assert found.state.dat.data_ro == pytest.approx(20 + 2 * kelvin, abs=1e-7 * kelvin)
    assert (energies(found)["flash"], energies(found)["stored"]) == pytest.approx((heat, -heat))


@pytest.mark.long
def test_steps_that_miss_a_pulse_are_not_called_settled():
    keys = {"capacity": 1, "source": "1 + 1e4 * (abs(t - 0.33) < 1e-4)", "time": {"end": 1, "initial": 0, "steps": 8}}
    verdict = simulated("unit-square", keys, max_levels=None, max_dofs=3000).verdict
    assert not verdict["settled"] and "the time steps do not follow source after t = 0.25" in verdict["message"]


@pytest.mark.parametrize(("dim", "solver"), [long(2, "iterative"), long(3, "direct")])
@pytest.mark.sampled
def test_a_wall_that_is_heated_at_once_has_fouriers_series(dim, solver):
    domain = fs.Domain(shape=SHAPES[dim], boundaries={"wall": "x == 0"})
    keys = {"capacity": 4, "diffusion": 2, "boundary": INSULATED | {"wall": {"dirichlet": 100}}}
    keys |= {"time": {"end": 0.2, "initial": 20}, "probes": {"a": [0.3] * dim}}
    run = simulated(domain, keys, max_levels=None, max_dofs=2000, solver=solver)
    waves = (np.arange(200) + 0.5) * np.pi
    left = np.exp(-(waves**2) * 0.1)
    assert run.solution.probes["a"] == pytest.approx(100 - 160 * (left * np.sin(0.3 * waves) / waves).sum(), abs=0.4)
    assert energies(run.solution)["wall"] == pytest.approx(320 * (1 - 2 * (left / waves**2).sum()), rel=0.01)
    assert run.solution.extremes["highest"]["value"] < 100.4 and run.solution.extremes["lowest"]["value"] > 19.6


@pytest.mark.long
def test_a_thin_plate_cools_by_radiation_as_one_mass_does():
    boundary = {"default": {"radiation": {"emissivity": 0.8, "ambient": "20 + 60 * (t > 300)"}}}
    keys = {
        "capacity": 4e6,
        "diffusion": "1e5 + state",
        "boundary": boundary,
        "time": {"end": 600, "initial": 800, "steps": 16},
    }
    keys["units"] = {"length": "m", "state": "°C", "power": "W"}
    found = simulated("unit-square", keys, scale=0.02).solution

    def slope(t, y):
        return -0.8 * 5.670374e-8 * 200 / 4e6 * ((y + 273.15) ** 4 - (293.15 + 60 * (t > 300)) ** 4)

    exact = solve_ivp(slope, (0, 600), [800], t_eval=found.times, rtol=1e-9).y[0]
    assert found.curves["highest"] == pytest.approx(exact, abs=0.005 * np.ptp(exact))


@pytest.mark.long
def test_two_bodies_even_out_through_a_contact():
    halves = {"a": {"box": [[0, 0], [0.5, 1]]}, "b": {"box": [[0.5, 0], [1, 1]]}}
    keys = {"capacity": {"a": 2, "b": 6}, "diffusion": 1e5, "boundary": INSULATED}
    keys |= {"contacts": {"joint": {"between": ["a", "b"], "conductance": 0.75}}}
    keys |= {"time": {"end": 1, "initial": {"a": 40, "b": 0}}, "probes": {"a": [0.2, 0.5], "b": [0.8, 0.5]}}
    found = simulated(fs.Domain(shape="unit-square", regions=halves), keys).solution
    assert found.probes == pytest.approx({"a": 10 + 30 / np.e, "b": 10 - 10 / np.e}, abs=0.03)


@pytest.mark.long
def test_a_steady_start_stays_until_its_data_change():
    keys = {"capacity": 1, "reaction": 1, "source": "3 + 2 * (t > 1)", "boundary": INSULATED}
    found = simulated("unit-square", keys | {"time": {"end": 2, "initial": "steady"}}).solution
    assert found.curves["lowest"] == pytest.approx(5 - 2 * np.exp(-(found.times - 1).clip(0)), abs=3e-3)
    with pytest.raises(fs.InputError, match='time.initial: there is no "steady" state'):
        simulated("unit-square", keys | {"reaction": 0, "time": {"end": 2, "initial": "steady"}})


@pytest.mark.long
def test_values_and_coefficients_that_change_are_taken_at_their_times():
    """The state is t (1 + x)."""
    ramp = fs.Field(points=[[0, 0], [1, 0], [0, 1], [1, 1]], values=[1, 2, 1, 2])
    sides = {"left": {"dirichlet": {"t": [0, 2], "value": [0, 2]}}, "right": {"dirichlet": "2 * t"}}
    keys = {"capacity": 3, "diffusion": "1 + t", "reaction": "t", "source": "(3 + t^2) * ramp", "data": {"ramp": ramp}}
    found = simulated(
        "unit-square", keys | {"boundary": INSULATED | sides, "time": {"end": 2, "initial": 0, "steps": 3}}
    ).solution
    x = found.mesh.coordinates.dat.data_ro[:, 0]
    # Only the lumping of the capacity errs, beside the insulated sides.
    for time, state in zip(found.times, found.states, strict=True):
        assert state.dat.data_ro == pytest.approx(time * (1 + x), abs=5e-3)
