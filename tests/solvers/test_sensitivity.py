"""Sources from sensors, or from an observed side, with beta_weight = "sensitivity"."""

from itertools import product

import numpy as np
import pytest
import tomli_w
from model_cases import CASES, codes, solved
from support import long, table

import firedrake_sparse as fs

WEIGHED = "--set=problem.beta_weight=sensitivity"


def strongest(directory, count, axes):
    rows = table(directory / "actuators.csv")[:count]
    return np.array([[row[axis] for axis in axes] for row in rows]), [row["total"] for row in rows]


@pytest.mark.long
@pytest.mark.parametrize(("scheme", "ranks"), [("p0", 1), ("variational", 2), ("p1", 2)])
@pytest.mark.sampled
def test_two_hot_spots_from_twelve_noisy_readings(scheme, ranks, tmp_path):
    """With beta = 4 the misfit is about that of the noise. The file's own beta fits the noise too."""
    summary = solved(
        CASES / "board.toml", tmp_path, WEIGHED, "--beta=4", f"--scheme={scheme}", "--max-dofs=8e3", ranks=ranks
    )
    places, totals = strongest(tmp_path, 2, "xy")
    assert np.linalg.norm(places - [[0.045, 0.06], [0.115, 0.035]], axis=1).max() < 0.003
    assert totals == pytest.approx([1.5, 0.8], rel=0.1) and not codes(summary)
    stored = fs.load(tmp_path)
    assert fs.estimate(stored.solution).total == pytest.approx(stored.history[-1]["estimator"], rel=1e-6)


@pytest.mark.parametrize("ranks", [1, long(2)])
def test_without_it_the_sources_sit_on_the_sensors(ranks, tmp_path):
    summary = solved(CASES / "board.toml", tmp_path, "--max-dofs=3e3", ranks=ranks)
    assert codes(summary) == {"on_sensors"} and summary["last_level"]["actuators"] == 12


@pytest.mark.long
@pytest.mark.parametrize("ranks", [1, 2])
def test_they_do_so_in_3d_too(ranks, tmp_path):
    assert "on_sensors" in codes(solved(CASES / "huge-bound-twin.toml", tmp_path, ranks=ranks))


def on_top(source, modes):
    """The cosine modes on the top of an insulated unit box with the reaction 10, for a unit source in it."""
    for mode in product(range(modes), repeat=len(source) - 1):
        k = np.sqrt(10 + np.pi**2 * np.dot(mode, mode))
        across = np.prod([(2 if n else 1) * np.cos(n * np.pi * place) for n, place in zip(mode, source, strict=False)])
        yield mode, across * np.cosh(k * source[-1]) / (k * np.sinh(k))


@pytest.mark.long
@pytest.mark.parametrize(("dim", "observed", "ranks"), [(2, "side", 2), (3, "sensors", 1), (3, "sensors", 2)])
@pytest.mark.study
def test_a_source_below_the_top(dim, observed, ranks, tmp_path):
    source = [0.4, 0.7] if dim == 2 else [0.4, 0.55, 0.7]
    modes = list(on_top(source, 14))
    keys = {"alpha": 0, "lower": 0, "upper": 1e3, "reaction": 10}
    if observed == "side":
        terms = [f"{weight:.17g} * cos({n} * pi * x)" for (n,), weight in modes]
        keys |= {"observation_boundary": "top", "target": " + ".join(terms), "beta": 1e-4}
    else:
        places = list(product([0.2, 0.4, 0.6, 0.8], repeat=2))
        readings = [
            sum(weight * np.cos(np.pi * np.multiply(mode, at)).prod() for mode, weight in modes) for at in places
        ]
        keys |= {"sensors": [[*at, 1, float(value)] for at, value in zip(places, readings, strict=True)], "beta": 5e-3}
    domain = {"shape": "unit-square" if dim == 2 else "unit-cube"}
    (path := tmp_path / "a.toml").write_text(
        tomli_w.dumps({"domain": domain, "problem": keys, "boundary": {"default": {"neumann": 0}}})
    )
    solved(path, tmp_path / "out", WEIGHED, f"--max-dofs={5e3 if dim == 2 else 1.5e4}", ranks=ranks)
    (place,), (total,) = strongest(tmp_path / "out", 1, "xyz"[:dim])
    assert place == pytest.approx(source, abs=0.03) and total == pytest.approx(1, rel=0.1)


def test_a_parameter_of_that_name_keeps_its_meaning():
    keys = {"alpha": 1e-3, "lower": -5, "upper": 9, "target": "x - y^2"}
    mesh = fs.make_mesh("unit-square")
    named = fs.solve(fs.Problem(**keys, beta=1e-3, beta_weight="sensitivity", parameters={"sensitivity": 5}), mesh)
    assert named.objective == pytest.approx(fs.solve(fs.Problem(**keys, beta=5e-3), mesh).objective)


def test_it_is_refused_beside_an_exact_pair():
    with pytest.raises(fs.InputError, match="sensitivity cannot be used with exact"):
        fs.Problem(alpha=1, beta=1, beta_weight="sensitivity", exact={"state": 0, "adjoint": 0})
