"""The small problems for the totals, against trying every set of active bounds and against closed forms."""

from itertools import product

import numpy as np
import pytest

from firedrake_sparse.solvers.totals import Allowed, least_squares, least_worst


def random_problem(seed):
    random = np.random.default_rng(seed)
    count = random.integers(1, 5)
    unit, kelvin = 10.0 ** random.integers(-8, 9, 2)
    responses = random.normal(size=(random.integers(count, 9), count)) * kelvin / unit
    lower = random.choice([-np.inf, -0.5, 0, 0.1], count) * unit
    upper = np.maximum(random.choice([-0.1, 0, 0.1, 0.7, np.inf], count) * unit, lower)
    return random, responses, random.normal(size=len(responses)) * kelvin, Allowed(lower, upper), unit


def by_trying_all(hessian, gradient, beta, allowed):
    """Each total is at a bound, at zero, or free with a sign."""
    least = None
    for kinds in product(range(5), repeat=len(gradient)):
        kinds = np.array(kinds)
        free = kinds > 2
        totals = np.choose(np.minimum(kinds, 2), [allowed.lower, allowed.upper, 0 * gradient])
        if np.isinf(totals).any():
            continue
        slope = gradient + hessian @ totals + beta * np.where(kinds == 3, 1, -1)
        totals[free] = -np.linalg.solve(hessian[free][:, free], slope[free])
        value = totals @ hessian @ totals / 2 + gradient @ totals + beta * np.abs(totals).sum()
        if ((allowed.lower <= totals) & (totals <= allowed.upper)).all() and (least is None or value < least[0]):
            least = value, totals
    return least[1]


@pytest.mark.parametrize("seed", range(40))
def test_least_squares_equal_the_best_of_all_active_sets(seed):
    random, responses, misfits, allowed, unit = random_problem(seed)
    hessian, gradient = responses.T @ responses, responses.T @ misfits
    beta = random.choice([0, 1e-6, 0.1, 0.5, 2]) * np.abs(gradient).max()
    right = by_trying_all(hessian, gradient, beta, allowed)
    found = least_squares(hessian, gradient, beta, allowed).totals
    assert found == pytest.approx(right, rel=1e-6, abs=1e-7 * unit)
    assert ((found == 0) == (right == 0)).all()
    spending = np.abs(right).sum()
    if spending:  # That budget has the same optimum.
        budgeted = least_squares(hessian, gradient, 0, Allowed(allowed.lower, allowed.upper, spending))
        assert budgeted.totals == pytest.approx(right, rel=1e-5, abs=1e-6 * unit)
        if ((right != 0) & (right != allowed.lower) & (right != allowed.upper)).any():
            assert budgeted.beta == pytest.approx(beta, rel=1e-4, abs=1e-6 * np.abs(gradient).max())


@pytest.mark.parametrize("lower", [0, -np.inf])
def test_three_of_200_nearly_equal_candidates_are_chosen(lower):
    x = np.linspace(0, 1, 1000)
    responses = np.exp(-np.abs(x[:, None] - np.linspace(0, 1, 200)))
    right = np.zeros(200)
    right[[30, 100, 160]] = 3, 1, 2
    allowed = Allowed(np.full(200, lower), np.full(200, np.inf), budget=6)
    best = least_squares(responses.T @ responses, -responses.T @ responses @ right, 0, allowed)
    assert best.totals == pytest.approx(right, abs=1e-3) and best.beta == 0


@pytest.mark.parametrize(("unit", "kelvin"), [(1, 1), (1e-7, 1e5)])
def test_the_least_worst_line_through_a_parabola_is_chebyshevs(unit, kelvin):
    x = np.linspace(0, 1, 101)
    responses = np.column_stack([x**0, x]) * kelvin / unit
    free = np.full(2, np.inf)
    best = least_worst(responses, -(x**2) * kelvin, Allowed(-free, free))
    assert best.totals == pytest.approx(np.array([-1 / 8, 1]) * unit) and best.beta == 0
    # A budget of 1/2 leaves the misfit 1/2 at x = 1, and each further unit takes one from it.
    best = least_worst(responses, -(x**2) * kelvin, Allowed(-free, free, budget=unit / 2))
    assert best.totals.sum() == pytest.approx(unit / 2) and best.beta == pytest.approx(kelvin / unit, rel=1e-4)
