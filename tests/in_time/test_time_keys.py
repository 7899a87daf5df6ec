"""The keys of a problem in time, and the first steps that its data get."""

import numpy as np
import pytest

import firedrake_sparse as fs
from firedrake_sparse.features.in_time import DataInTime
from firedrake_sparse.inputs.options import Options, require_suited
from firedrake_sparse.inputs.transient import formulas_in_time, problem_at

RUN = {"end": 10, "initial": 0}
FREE = {"alpha": 1, "beta": 1, "target": 1}
RAMP = {"t": [0, 4, 4, 10], "value": [0, 8, 1, 1]}


def problem(**keys):
    return fs.Problem(**{"capacity": 1, "time": RUN} | keys)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"capacity": None}, "capacity: is required"),
        ({"capacity": 0}, "capacity: must be greater than 0"),
        ({"capacity": {"steel": -1}}, "capacity.steel: must be greater than 0"),
        ({"capacity": "1 + t"}, "capacity: holds for the whole run"),
        ({"time": None}, r"capacity: needs \[time\]"),
        ({"time": {"end": 1}}, "time.initial: is required"),
        ({"time": {"end": 0, "initial": 0}}, "time.end: must be greater than 0"),
        ({"time": RUN | {"initial": "stedy"}}, "time.initial: .*stedy"),
        ({"time": RUN | {"steps": 2.5}}, "time.steps: must be a whole number"),
        ({"time": RUN | {"observe": [5, 11]}, "target": 1}, "within the run, from 0 to 10"),
        ({"time": RUN | {"observe": "last"}, "target": 1}, "time.observe: must be"),
        ({"time": RUN | {"observe": "end"}}, "time.observe: needs a target"),
        ({"source": {"t": [0, 9], "value": [1, 2]}}, "source: its times go from 0 to 9, but must cover"),
        ({"source": {"t": [0, 11, 10], "value": [1, 2, 3]}}, "source.t: must rise"),
        ({"source": {"t": [0, 10], "value": [1]}}, "source: needs one value for each time"),
        ({"source": {"t": [0, 10], "value": [1, "t"]}}, "cannot itself change with time"),
        ({"source": RAMP, "time": None, "capacity": None}, r"source: is a table of times, which needs \[time\]"),
        ({"parameters": {"t": 1}}, "parameters.t: that name would hide the time"),
        ({"parameters": {"a": "2 * t"}, **FREE, "alpha": "1 + a"}, "alpha: holds for the whole run"),
        ({"probes": {"a": ["t", 0]}}, "probes.a: holds for the whole run"),
        ({"cases": {"a": {}}}, r"cases: cannot be used with \[time\]"),
        ({**FREE, "nonlinearity": "state^3"}, "cannot be optimised in time with"),
        ({**FREE, "beta_weight": "sensitivity"}, "beta_weight: the sensitivity cannot"),
        ({"target": 1, "actuators": {"a": {}}, "misfit": "worst"}, r'"worst" cannot be used with \[time\]'),
        ({"target": 1, "actuators": {"end": {}}}, "actuators.end: schedule.csv has a column"),
    ],
)
def test_a_fault_is_refused_by_its_key(keys, message):
    with pytest.raises(fs.InputError, match=message):
        problem(**keys)


@pytest.mark.parametrize("keys", [{"scheme": "variational"}, {"control_rtol": 0.1}, {"indicator": "control"}])
def test_an_option_that_does_not_suit_is_refused(keys):
    with pytest.raises(fs.InputError, match=r"cannot be used with \[time\]"):
        require_suited(Options(**keys), problem(**FREE))


def test_t_stays_a_parameter_where_there_is_no_time():
    assert fs.Problem(parameters={"t": 3, "a": "2 * t"}).scope.parameters["a"] == 6


def test_tables_and_parameters_follow_the_time():
    given = problem(
        parameters={"k": 2, "air": {"time": [0, "5 * k"], "value": [0, 5]}, "twice": "2 * air + t"},
        source={"core": RAMP, "default": 0},
        boundary={"top": {"convection": {"h": 1, "ambient": RAMP}}},
        loads={"chip": {"total": RAMP}},
    )
    for time, value in [(1, 2), (4, 8), (4.5, 1)]:
        now = problem_at(given, time)
        assert now.source["core"] == now.boundary["top"].convection.ambient == now.loads["chip"].total == value
        assert now.parameters["twice"] == pytest.approx(2 * time)


def test_a_table_of_states_may_follow_the_time():
    given = problem(diffusion={"state": [0, 1], "value": [1, "2 + t"]})
    assert [key for key, _ in formulas_in_time(given)] == ["diffusion"]
    assert problem_at(given, 3).diffusion.value == (1, 5)


def first_times(unit=1, **keys):
    given = problem(parameters={"s": unit}, time={"end": 10 * unit, "initial": 0}, **keys)
    return DataInTime(given, np.array([[0, 0], [1, 1]])).first_steps().times / unit


@pytest.mark.parametrize("unit", [1e-6, 1, 1e4])
@pytest.mark.parametrize("source", ["abs(t / s - 3.3) < 1e-4", "x + (y < 0.1) * (t > 3.2999 * s) * (t < 3.3001 * s)"])
def test_steps_end_at_the_jumps_of_a_short_pulse(source, unit):
    times = first_times(unit, source=source)
    assert times[np.abs(times - 3.3) < 0.1] == pytest.approx([3.2999, 3.3001], abs=1e-9)
    assert len(times) < 14


@pytest.mark.parametrize("source", ["exp(-((t - 3.3) / 1e-3)^2)", "exp(-(x^2 + (t - 3.3)^2) / 1e-6)"])
def test_steps_are_short_in_a_flash(source):
    times = first_times(source=source)
    assert np.trapezoid(np.exp(-(((times - 3.3) / 1e-3) ** 2)), times) == pytest.approx(1e-3 * np.pi**0.5, rel=0.03)


def test_smooth_or_steady_data_need_few_steps():
    assert (
        first_times(source="x").tolist() == first_times(source="sin(t / 5) * x").tolist() == list(np.arange(9) * 1.25)
    )
    assert 4 in first_times(source=RAMP)
