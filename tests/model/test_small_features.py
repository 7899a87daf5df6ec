"""No feature of a formula is missed, in any key."""

from math import pi

import firedrake as fd
import numpy as np
import pytest
from model_cases import EVERY_WAY, assert_closes, case, codes, inflows, solved
from support import assert_same_history, history

import firedrake_sparse as fs

INSULATED = {"default": {"neumann": 0}}
NO_CONTROL = {"alpha": 1, "beta": 0, "lower": 0, "upper": 0}


@EVERY_WAY
@pytest.mark.sampled
def test_a_small_chip_saves_its_own_power(dim, ranks, tmp_path):
    """The plate needs 12 W, and the cube 16 W."""
    problem = case("small-chip", dim)
    first = solved(problem, tmp_path, "--control-rtol=0.5", "--max-levels=1", ranks=ranks)
    assert first["tolerance_reached"] is False and "small feature of source" in first["verdict"]["message"]
    flags = ["--control-rtol=0.05"] if dim == 2 else ["--max-dofs=8e3"]
    summary = solved(problem, tmp_path, *flags, ranks=ranks)
    needed = 12 if dim == 2 else 16
    flows = inflows(summary["balance"])
    assert flows["source"] == pytest.approx(needed + 5)
    assert flows["control"] == pytest.approx(needed - 5, rel=0.01)
    assert summary["state"]["highest"]["at"] == pytest.approx([0.13, 0.06, 0.08][:dim], abs=0.0025)
    if dim == 2:
        assert summary["verdict"]["settled"] and summary["warnings"] == []
        assert summary["misfits"][0]["highest"]["value"] == pytest.approx(9.6, rel=0.02)


@EVERY_WAY
@pytest.mark.sampled
def test_a_source_a_target_and_bounds_by_region(dim, ranks, tmp_path):
    """The 3D plate has 12 cm³, and loses 5e4 * 40 for each m³."""
    summary = solved(case("source-by-region", dim), tmp_path, "--max-dofs=1e4", ranks=ranks)
    flows = inflows(summary["balance"])
    assert [flows["source"], flows["control"]] == pytest.approx([17, 7] if dim == 2 else [5, 19], rel=0.01)
    # The 3D part carries a round sample, which so few cells do not yet fill.
    assert codes(summary) == (set() if dim == 2 else {"shape"})


def random_shape(shape, dim):
    """A formula in parameters, so that one kernel serves all trials, and its integral for a size of 1."""
    offsets = [f"({axis} - c{axis})" for axis in "xyz"[:dim]]
    square = " + ".join(f"{each}^2" for each in offsets)
    return {
        "box": (" and ".join(f"abs{each} < size / 2" for each in offsets), 1),
        "disc": (f"{square} < size^2 / 4", pi / 4 if dim == 2 else pi / 6),
        "gaussian": (f"exp(-({square}) / (size / 4)^2)", (pi / 16) ** (dim / 2)),
    }[shape]


@pytest.mark.long
@pytest.mark.parametrize(
    ("shape", "dim"),
    [("disc", 2), ("gaussian", 2), ("box", 2), *((name, 3) for name in ("box", "disc", "gaussian"))],
)
@pytest.mark.sampled(2)
def test_the_total_of_a_random_small_source(shape, dim):
    random = np.random.default_rng([dim, len(shape)])
    formula, integral = random_shape(shape, dim)
    for trial in range(6):
        extent = 10.0 ** random.integers(-4, 4)
        size = extent * (1e-3 if trial < 2 else 10 ** random.uniform(-3, -1))
        power = 10.0 ** random.integers(-6, 6)
        parameters = {f"c{axis}": extent * random.uniform(0.15, 0.85) for axis in "xyz"}
        parameters |= {"size": size, "density": power / (integral * size**dim), "background": power / extent**dim}
        problem = fs.Problem(
            **NO_CONTROL, target=0, source=f"background + density * ({formula})", parameters=parameters
        )
        domain = fs.Domain(shape="unit-square" if dim == 2 else "unit-cube", scale=extent)
        with pytest.warns(UserWarning, match="small feature of source") if trial == 0 else np.errstate():
            *_, last = fs.adapt(problem, domain, max_levels=1 + trial, max_dofs=4000)
        balance = last.solution.balance
        assert inflows(balance)["source"] - power == pytest.approx(power, rel=0.01)
        assert_closes(balance)


SPOT = "(abs(x - 0.37) < 1e-3)"
# A strip of width 2e-3 in each key, and a figure that it decides.
STRIPS = {
    "target": ({"target": f"10 * {SPOT}"}, "cost_misfit", 0.1),
    "neumann": ({"boundary": {"top": {"neumann": f"500 * {SPOT}"}}}, "top", 1),
    # All is at 1, so what enters through the strip is lost by the reaction.
    "robin": ({"boundary": {"top": {"robin": f"5e5 * {SPOT}", "neumann": f"5e5 * {SPOT}"}} | INSULATED,
               "reaction": 1e-4}, "top", 1e-4),
    "reaction": ({"reaction": f"1e-3 * {SPOT}", "boundary": {"left": {"dirichlet": 1}} | INSULATED}, "reaction", -2e-6),
    "a Python function": ({"source": lambda x: fd.conditional(abs(x[0] - 0.37) < 1e-3, 500, 0)}, "source", 1),
}  # fmt: skip


@pytest.mark.long
@pytest.mark.parametrize("key", ["robin", *(key for key in STRIPS if key != "robin")])
def test_a_strip_is_integrated_on_the_first_mesh(key):
    keys, name, expected = STRIPS[key]
    problem = fs.Problem(**NO_CONTROL | {"target": 0} | keys)
    with pytest.warns(UserWarning, match=r"small feature of \S+ near \(0\.3[67]"):
        (level,) = fs.adapt(problem, "unit-square", max_levels=1)
    figures = inflows(level.solution.balance) | {"cost_misfit": level.solution.cost_misfit}
    assert figures[name] == pytest.approx(expected, rel=2e-3)


@pytest.mark.long
def test_a_thin_insulating_layer_is_refined_until_it_insulates():
    """Its resistance is 2e-2 / 1e-2, in series with 0.98."""
    sides = {"left": {"dirichlet": 1}, "right": {"dirichlet": 0}} | INSULATED
    problem = fs.Problem(**NO_CONTROL, target=0, diffusion="where(abs(x - 0.37) < 0.01, 0.01, 1)", boundary=sides)
    *_, last = fs.adapt(problem, "unit-square", max_dofs=1e5)
    assert inflows(last.solution.balance)["left"] == pytest.approx(1 / 2.98, rel=0.05)


@pytest.mark.long
@pytest.mark.parametrize("marking", ["maximum", "predictive"])
def test_a_narrow_dirichlet_value_is_refined_until_the_mesh_has_it(marking):
    sides = {"top": {"dirichlet": "exp(-((x - 0.37) / 1e-4)^2)"}}
    *_, last = fs.adapt(
        fs.Problem(**NO_CONTROL, target=0, boundary=sides), "unit-square", marking=marking, max_dofs=5e3
    )
    highest = last.solution.extremes["highest"]
    assert highest == {"value": pytest.approx(1, rel=0.02), "at": pytest.approx([0.37, 1], abs=2e-5)}


@pytest.mark.long
def test_a_small_load_beside_a_field():
    field = fs.Field(values=np.full((3, 3), 2.0))
    source = "measured + 2.5e5 * (abs(x - 0.37) < 1e-3 and abs(y - 0.6) < 1e-3)"
    problem = fs.Problem(**NO_CONTROL, target=0, source=source, data={"measured": field})
    assert inflows(fs.solve(problem, fs.make_mesh("unit-square")).balance)["source"] == pytest.approx(3)


def test_a_fault_between_the_samples_is_refused():
    problem = fs.Problem(**NO_CONTROL, target=0, reaction=f"1 - 2 * {SPOT}")
    with pytest.raises(fs.InputError, match="reaction: must be at least 0"):
        fs.solve(problem, fs.make_mesh("unit-square"))


@pytest.mark.long
@pytest.mark.study
def test_the_search_does_not_depend_on_the_ranks_or_on_resuming(tmp_path):
    source = "--set=problem.source=400 + 6e6 * ((x - 0.13)^2 + (y - 0.06)^2 < 5e-4^2)"
    solved(case("small-chip", 2), tmp_path / "one", source, "--max-levels=9")
    solved(case("small-chip", 2), tmp_path / "three", source, "--max-levels=5", ranks=3)
    fs.run(tmp_path / "three" / "problem.toml", tmp_path / "three", set={"adapt.max_levels": 9}, resume=True)
    assert_same_history(history(tmp_path / "three"), history(tmp_path / "one"), rel=1e-6)
