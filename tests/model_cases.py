"""The problems in data/model. Each has a twin in the other dimension, and runs on one rank and on two."""

import json
import tomllib

import pytest
from running import call
from support import DATA, cli, long

CASES = DATA / "model"
# Dimensions and ranks.
EVERY_WAY = pytest.mark.parametrize(("dim", "ranks"), [(2, 1), long(2, 2), long(3, 1), long(3, 2)])
QUIET = "--set=output.report=false", "--set=output.fields=none"


def case(name, dim):
    path = CASES / f"{name}.toml"
    own = 2 if "polygon" in tomllib.loads(path.read_text())["domain"] else 3
    return path if own == dim else CASES / f"{name}-twin.toml"


def solved(problem, out, *flags, ranks=1):
    """The run's summary, whose balance must close."""
    arguments = "solve", problem, "--out", out, "--overwrite", *QUIET, *flags
    if ranks == 1:
        assert call(*arguments) == 0
    else:
        cli(*arguments, ranks=ranks)
    summary = json.loads((out / "summary.json").read_text())
    assert_closes(summary["balance"])
    return summary


def assert_closes(balance):
    flows = [entry["inflow"] for entry in balance]
    assert abs(sum(flows)) <= 1e-6 * max(map(abs, flows))


def inflows(balance):
    return {entry["name"]: entry["inflow"] for entry in balance}


def codes(summary):
    """Those of the warnings, but for the verdict's."""
    return {each["code"] for each in summary["warnings"]} - {"unsettled"}
