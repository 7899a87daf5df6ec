"""α = 0 where the target can be met."""

import firedrake as fd
import pytest
from model_cases import case, codes, inflows, solved
from support import history, long, settings

import firedrake_sparse as fs

# Schemes, dimensions and ranks, by pairs.
PAIRS = [("p0", 2, 2), ("p1", 2, 1), ("variational", 2, 2), ("p0", 3, 1), ("p1", 3, 2), ("variational", 3, 1)]
BY_PAIRS = pytest.mark.parametrize(("scheme", "dim", "ranks"), [("p0", 2, 1), *(long(*each) for each in PAIRS)])


def most_newton_steps(directory):
    return max(row["newton_iterations"] for row in history(directory))


@pytest.mark.long
@BY_PAIRS
@pytest.mark.sampled(2)
def test_a_target_that_can_be_met(scheme, dim, ranks, tmp_path):
    summary = solved(case("reachable", dim), tmp_path, f"--scheme={scheme}", ranks=ranks)
    assert most_newton_steps(tmp_path) <= 80
    assert inflows(summary["balance"])["control"] == pytest.approx(600 * (0.1 if dim == 2 else 0.4**3), rel=1e-3)
    assert summary["last_level"]["beta"] == 0 and not codes(summary)
    solution = fs.load(tmp_path).solution
    wave = fd.cos(fd.pi * fd.SpatialCoordinate(solution.mesh)[0] / 0.4)
    amplitude = fd.assemble(solution.control_expression * wave * fd.dx(degree=4)) / fd.assemble(
        wave**2 * fd.dx(degree=4)
    )
    assert amplitude == pytest.approx(446.7, rel=0.01 if dim == 2 else 0.03)


@pytest.mark.long
@pytest.mark.parametrize(("scheme", "dim", "ranks"), PAIRS)
@pytest.mark.study
def test_a_plate_that_radiates(scheme, dim, ranks, tmp_path):
    flags = f"--scheme={scheme}", f"--max-levels={3 if dim == 3 else 30}"
    limit = solved(case("wafer", dim), tmp_path, *flags, ranks=ranks)
    assert most_newton_steps(tmp_path) <= 80
    # The top is at 200 on average, which gives its loss by convection and radiation.
    (top,) = (entry for entry in limit["balance"] if entry["name"] in ("top", "7"))
    loss = 10 * 178 + 0.6 * 5.67e-8 * (473.15**4 - 295.15**4)
    assert top["inflow"] == pytest.approx(-loss * top["size"], rel=0.01)


@BY_PAIRS
@pytest.mark.sampled(3)
def test_a_huge_bound_gives_what_a_large_one_does(scheme, dim, ranks, tmp_path):
    """Neither is reached on this mesh."""
    problem = case("huge-bound", dim)
    summary = solved(problem, tmp_path, f"--scheme={scheme}", ranks=ranks)
    assert most_newton_steps(tmp_path) <= 80
    # The state is unbounded at a point source, so on a fine enough mesh the budget meets every sensor.
    (misfit,) = summary["misfits"]
    assert summary["last_level"]["beta"] > 0 or misfit["rms"] < 1e-3 * misfit["uncontrolled_rms"]
    assert summary["last_level"]["control_l1"] <= settings(problem).problem.budget * (1 + 1e-6)
    huge, large = (
        solved(problem, tmp_path, f"--scheme={scheme}", "--max-levels=1", *flags)["last_level"]["objective"]
        for flags in ([], ["--set=problem.upper=1e6"])
    )
    assert huge == pytest.approx(large, rel=0.02)


def test_the_path_to_zero_does_not_depend_on_the_units():
    def solution(length, degree):
        flux = degree / length**2
        problem = fs.Problem(
            alpha=0, budget=100 * degree, lower=0, upper=2e4 * flux, diffusion=0.4, reaction=20 / length**2,
            source=400 * flux, target="T * (50 + 10 * cos(pi * x / L))", parameters={"T": degree, "L": 0.4 * length},
            boundary={"default": {"neumann": 0}},
        )  # fmt: skip
        found = fs.solve(problem, fs.make_mesh("unit-square", scale=0.4 * length, maxh=0.04 * length))
        return [found.cost_misfit / (degree * length) ** 2, found.control_l2 / (flux * length)]

    assert solution(1e3, 1e-5) == pytest.approx(solution(1, 1), rel=1e-4)
