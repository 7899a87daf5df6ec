"""What users' programs are written against. A release may add to these lists, and must keep what is in them."""

import inspect
import re
from dataclasses import fields, is_dataclass

import pytest
from support import ROOT

import firedrake_sparse as fs
from firedrake_sparse.cli import main
from firedrake_sparse.inputs.schema import ProblemFile, SweepFile, keys_of
from firedrake_sparse.storage.history import COLUMNS
from firedrake_sparse.storage.summary import Summary

SIGNATURES = {
    "Boundary": "* dirichlet=None neumann=None robin=None nonlinearity=None convection=None radiation=None",
    "Contact": "* between conductance",
    "Convection": "* h ambient",
    "GivenActuator": "* region=None boundary=None lower=None upper=None profile=None",
    "Layout": "* count=None shape=None lower=None upper=None clearance=None spacing=None zones=None",
    "Limit": "* region=None boundary=None lower=None upper=None",
    "LoadCase": "* weight=None parameters=None",
    "Load": "* region=None boundary=None total",
    "Radiation": "* emissivity ambient",
    "Time": "* end initial observe=None steps=None",
    "Units": "* length=None state=None power=None time=None",
    "Domain": "* shape=None polygon=None holes=() regions=<factory> file=None maxh=None scale=None contact=None "
    "boundaries=<factory>",
    "Exact": "* state adjoint",
    "Field": "file=None * points=None values=None value=None coordinates=None scale=None extent=None range=None "
    "outside=None time=None",
    "Problem": "* alpha=None beta=None budget=None beta_weight=None target=None source=None lower=None upper=None "
    "diffusion=1.0 reaction=0.0 velocity=None nonlinearity=None capacity=None "
    "control_region=None observation_region=None "
    "control_boundary=None observation_boundary=None sensors=None sensor_scale=None misfit=None "
    "sparsity=None boundary=<factory> exact=None "
    "parameters=<factory> data=<factory> loads=<factory> contacts=<factory> probes=<factory> units=<factory> "
    "actuators=<factory> layout=None limits=<factory> cases=<factory> time=None",
    "adapt": "problem domain scheme=p0 * marking=None theta=None indicator=None weights=None subdivisions=None "
    "max_dofs=None max_levels=None tol=None control_tol=None control_rtol=None solver=direct solver_options=None "
    "errors=True maxh=None scale=None contact=None comm=world",
    "estimate": "solution * weights=None",
    "estimate_control_error": "solution * solver=direct",
    "load": "directory * comm=world",
    "make_mesh": "domain * maxh=None scale=None contact=None contacts=None comm=world",
    "mark": "indicator marking=maximum theta=0.5",
    "marking_indicator": "solution indicator=balanced",
    "refine": "mesh marks",
    "run": "problem out=None * set=None resume=False overwrite=False max_time=None",
    "simulate": "problem domain=None * out=None set=None resume=False overwrite=False max_time=None options",
    "solve": "problem mesh scheme=p0 * solver=direct solver_options=None guess=None",
    "sweep": "file out=None * jobs=1 max_time=None",
    "true_error": "solution",
}
RESULTS = {
    "ControlEstimate": "total resolved extrapolated indicator",
    "ErrorNorms": "total state adjoint control subgradient",
    "Estimate": "total state adjoint control subgradient indicator indicators",
    "Level": "number mesh solution ndof seconds estimate estimator indicator true_error error effectivity "
    "control_error_estimate marking_indicator forecast_ndof subdivisions layout",
    "Run": "level history solution problem mesh fields warnings verdict",
    "Solution": "problem scheme mesh state adjoint control subgradient control_expression objective cost_misfit "
    "cost_l2 cost_l1 control_l2 control_l1 support cells ndof newton_iterations krylov_iterations "
    "beta optimality_gap actuators balance extremes misfits probes limits cases",
}
EXIT_STATUS = {"SparseError": 1, "InputError": 2, "SolverError": 3, "LimitsError": 3, "StoppedError": 75}
PLOTS = {
    **dict.fromkeys(
        ["plot_adjoint", "plot_control", "plot_indicator", "plot_mesh", "plot_sets", "plot_state", "plot_target"],
        "source * plane=None axes=None",
    ),
    "plot_actuators": "source * axes=None",
    "plot_power": "source * axes=None",
    "plot_support": "source * axes=None",
    "plot_convergence": "source quantity=estimator * axes=None",
    "plot_effectivity": "source * axes=None",
    "plot_times": "source * axes=None",
    "plot_tradeoff": "source quantity=support * against=None axes=None",
}
KEY_FLAGS = "scheme alpha beta max-dofs max-levels tol control-tol control-rtol marking theta indicator solver set"
KEY_FLAGS += " budget subdivisions"
FLAGS = {
    "solve": f"{KEY_FLAGS} out resume overwrite max-time",
    "simulate": f"{KEY_FLAGS} out resume overwrite max-time",
    "check": f"{KEY_FLAGS} view",
    "sweep": "out jobs index count check collect max-time",
    "report": "pdf",
    "examples": "",
}
KEYS = {
    "parameters": "",
    "domain": "shape polygon holes regions file maxh scale contact boundaries",
    "problem": "alpha beta lower upper budget beta_weight target source diffusion reaction velocity nonlinearity "
    "capacity "
    "control_region observation_region control_boundary observation_boundary sensors sensor_scale misfit sparsity",
    "boundary": "dirichlet neumann robin nonlinearity convection radiation",
    "exact": "state adjoint",
    "data": "file value coordinates scale extent range outside time",
    "adapt": "scheme marking theta indicator weights subdivisions max_dofs max_levels tol control_tol control_rtol",
    "solver": "kind options",
    "output": "fields report errors checkpoint drawing",
    "units": "length state power time",
    "loads": "region boundary total",
    "contacts": "between conductance",
    "actuators": "region boundary lower upper profile",
    "layout": "count shape lower upper clearance spacing zones",
    "limits": "region boundary lower upper",
    "cases": "weight parameters",
    "time": "end initial observe steps",
    "probes": "",
}
HISTORY = """level cells ndof newton_iterations krylov_iterations objective support estimator estimator_state
estimator_adjoint estimator_control estimator_subgradient error error_state error_adjoint error_control
error_subgradient effectivity control_error_estimate seconds cost_misfit cost_l2 cost_l1 control_l2 control_l1
beta optimality_gap actuators"""
SUMMARY = "status stop_reason message tolerance_reached levels last_level seconds ranks versions"
SUMMARY += " indicator forecast_ndof began_in_format bodies optimum misfits"
SUMMARY += " verdict warnings state balance subdivisions probes command units layout limits cases time"


def signature(function):
    from mpi4py import MPI

    words = []
    for each in inspect.signature(function).parameters.values():
        if each.kind == each.KEYWORD_ONLY and "*" not in words:
            words.append("*")
        default = "world" if each.default is MPI.COMM_WORLD else each.default
        words.append(each.name if default is each.empty else f"{each.name}={default}")
    return " ".join(words)


def attributes(kind):
    assert is_dataclass(kind)
    return {name for name in (*dir(kind), *(field.name for field in fields(kind))) if not name.startswith("_")}


def test_exports():
    assert set(fs.__all__) == {*SIGNATURES, *RESULTS, *EXIT_STATUS, "plots"}
    assert {name: signature(getattr(fs, name)) for name in SIGNATURES} == SIGNATURES
    assert {name: signature(getattr(fs.plots, name)) for name in fs.plots.__all__} == PLOTS
    assert {name: getattr(fs, name).exit_status for name in EXIT_STATUS} == EXIT_STATUS
    for name, expected in RESULTS.items():
        assert attributes(getattr(fs, name)) == set(expected.split())


@pytest.mark.parametrize("command", FLAGS)
def test_flags(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    assert set(re.findall(r"(?m)^  --([\w-]+)", capsys.readouterr().out)) == set(FLAGS[command].split())


def test_keys_and_columns():
    assert {table: " ".join(keys_of(ProblemFile, [table])) for table in keys_of(ProblemFile, [])} == KEYS
    assert keys_of(SweepFile, []) == ["problem", "command", "set", "grid"]
    assert list(COLUMNS) == HISTORY.split()
    assert attributes(Summary) - {"write"} == set(SUMMARY.split())


def test_a_key_has_the_same_name_in_python():
    takers = {"domain": fs.Domain, "problem": fs.Problem, "boundary": fs.Boundary, "exact": fs.Exact, "adapt": fs.adapt}
    for table, taker in takers.items():
        assert set(keys_of(ProblemFile, [table])) <= set(inspect.signature(taker).parameters)


def test_the_manual_names_everything():
    manual = "".join(page.read_text() for page in (ROOT / "docs").glob("*.md"))
    quoted = set(re.findall(r"[\w-]+", " ".join(re.findall(r"`([^`\n]+)`", manual))))
    names = [
        *SIGNATURES,
        *RESULTS,
        *EXIT_STATUS,
        *PLOTS,
        *" ".join([*RESULTS.values(), *KEYS.values(), SUMMARY]).split(),
    ]
    assert {*names, *(f"--{flag}" for flag in " ".join(FLAGS.values()).split())} - quoted == set()
