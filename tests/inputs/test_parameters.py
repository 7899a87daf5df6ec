"""Named numbers, wherever a problem takes a number."""

import os
from dataclasses import replace
from pathlib import Path

import pytest
from running import call, solved
from support import assert_same_history, settings

import firedrake_sparse as fs

TEMPLATE = """
[domain]
polygon = [[0, 0], [{width}, 0], [{width}, 1], [0, 1]]
maxh = {size}
boundaries = {{ right = "x == {w}", top = {{ near = [0.5, {one}] }} }}

[problem]
alpha = {alpha}
beta = 1e-3
upper = {upper}
target = "{air} + (x / {w})^{power}"
diffusion = {conductivity}

[boundary.right]
robin = {film}
neumann = {loss}

[boundary.top]
dirichlet = {level}

[adapt]
max_levels = {levels}
"""
PARAMETERS = """
[parameters]
loss = "film * air"
film = 3
air = 0.5
lambda = "2"
"µ" = 1e-2
w = 2
"""
NAMED = {"width": '"w"', "size": '"w / 4"', "w": "w", "one": '"w - 1"', "alpha": '"µ"', "upper": '"10 * air"'}
NAMED |= {"air": "air", "power": "w", "conductivity": '"lambda"', "film": '"film"', "loss": '"loss"'}
NAMED |= {"level": '"air"', "levels": '"w + 1"'}
PLAIN = {"width": 2, "size": 0.5, "w": 2, "one": 1, "alpha": 1e-2, "upper": 5, "air": 0.5, "power": 2}
PLAIN |= {"conductivity": 2, "film": 3, "loss": 1.5, "level": 0.5, "levels": 3}


@pytest.fixture
def named(tmp_path):
    (path := tmp_path / "named.toml").write_text(PARAMETERS + TEMPLATE.format(**NAMED))
    return path


@pytest.mark.long
def test_names_give_what_their_numbers_give_and_stay_names_when_stored(named, tmp_path, capsys):
    (plain := tmp_path / "plain.toml").write_text(TEMPLATE.format(**PLAIN))
    quiet = "--set=output.report=false"
    assert call("solve", named, "--out", tmp_path / "a") == 0 and (tmp_path / "a" / "control.png").exists()
    assert_same_history(fs.load(tmp_path / "a").history, solved(plain, tmp_path / "b", 3, quiet), rel=1e-6)
    stored = settings(tmp_path / "a" / "problem.toml", "parameters.film=5", 'parameters."µ"=2')
    assert (stored.problem.parameters["loss"], stored.problem.alpha) == (2.5, 2)
    assert call("solve", named, "--out", tmp_path / "a", "--resume", "--set=parameters.film=4") == 2
    assert call("check", named) == 0
    printed = capsys.readouterr()
    assert "parameters.film was 3.0 and is now 4.0" in printed.err and "loss = 1.5 = film * air" in printed.out


def test_a_sweep_compiles_nothing_after_its_first_case(named, tmp_path):
    grid = '"parameters.film" = [3, 0, 7]\n"parameters.air" = [0.5, 0]'
    (sweep := tmp_path / "sweep.toml").write_text(f'problem = "named.toml"\nset.output.report = false\n[grid]\n{grid}')
    assert call("sweep", sweep, "--out", tmp_path / "out", "--index=0") == 0
    assert (loaded := kernels())
    for index in range(1, 6):
        assert call("sweep", sweep, "--out", tmp_path / "out", f"--index={index}") == 0
    assert kernels() == loaded


@pytest.mark.long
def test_another_number_in_a_formula_compiles_nothing():
    """With insulated sides and no control, the loss c (y^4 - 1) balances the source, which is 15 c at y = 2."""

    def lowest_and_highest(c, exponent):
        problem = fs.Problem(
            alpha=1, beta=0, lower=0, upper=0, target=f"{c} + x^{exponent}", diffusion=f"1 + {c} * x",
            nonlinearity=f"{c} * (state^4 - 1)", source=f"{15 * c} + 0 * x", boundary={"default": {"neumann": 0}},
        )  # fmt: skip
        *_, last = fs.adapt(problem, "unit-square", max_levels=2)
        return [each["value"] for each in last.solution.extremes.values()]

    assert lowest_and_highest(0.6, 1.5) == pytest.approx([2, 2])
    loaded = kernels()
    assert lowest_and_highest(1, 2.5) == pytest.approx([2, 2])
    assert kernels() == loaded


def test_another_source_formula_compiles_one_kernel():
    """Each source has the total 3. The second needs the rule of high degree."""

    def total(source):
        insulated = {"default": {"neumann": 0}}
        problem = fs.Problem(alpha=1, beta=0, lower=0, upper=0, target=0, reaction=1, source=source, boundary=insulated)
        *_, last = fs.adapt(problem, "unit-square", max_levels=2)
        return next(flow["inflow"] for flow in last.solution.balance if flow["name"] == "source")

    assert total("6 * x") == pytest.approx(3)
    loaded = kernels()
    assert total("57 * y^18 + 2 * x - 1") == pytest.approx(3)
    assert len(kernels() - loaded) == 1


def kernels():
    """Those that this process has loaded."""
    lines = Path("/proc/self/maps").read_text().splitlines()
    return {line.split()[-1] for line in lines if os.environ["PYOP2_CACHE_DIR"] in line}


def test_a_copy_with_new_parameters_follows_them():
    problem = fs.Problem(alpha="a", beta="b", target=1, parameters={"a": 2, "b": "a / 4"})
    changed = replace(problem, parameters=problem.parameters | {"a": 8})
    assert (problem.beta, changed.alpha, changed.beta) == (0.5, 8, 2)


@pytest.mark.parametrize(
    ("assignment", "cause"),
    [
        ("parameters.film=loss", "cycle: (film uses loss uses film|loss uses film uses loss)"),
        ("parameters.film=aire", "unknown name 'aire'. Did you mean 'air'"),
        ("problem.target=2 * flim", "problem.target.*Did you mean 'film'"),
        ("parameters.flim=2", "nothing uses it.*Did you mean 'film'"),
        ("parameters.film=2 * x", "cannot use x"),
        ("parameters.film=1 / (w - 2)", "not a finite real number for w = 2"),
        ("parameters.film=true", "must be a number"),
        ("parameters.film=-1", "robin: must be at least 0"),
        ("parameters.lambda=0", "diffusion: must be greater than 0"),
        ("parameters.x=1", "hide a coordinate"),
        ("data.sin.file=a.csv", "hide a function"),
        ('data."a b".file=a.csv', "only letters"),
        ("data.air.file=a.csv", "a parameter's name too"),
    ],
)
def test_faults_are_refused(named, assignment, cause):
    with pytest.raises(fs.InputError, match=cause):
        settings(named, assignment)
