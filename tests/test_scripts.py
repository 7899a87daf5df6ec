"""The set-up script in an active Firedrake venv, and the paper's reproduction."""

import subprocess
import sys

import pytest
from support import ENVIRONMENT, ROOT, table

from firedrake_sparse.inputs.cases import read_cases
from firedrake_sparse.storage.history import COLUMNS


def test_an_active_venv_is_used_and_nothing_is_built(tmp_path):
    home = tmp_path / "a home"
    command = [ROOT / "scripts" / "with-env", "python3", "-c", "import sys; print(sys.prefix)"]
    environment = ENVIRONMENT | {"FIREDRAKE_SPARSE_HOME": str(home)}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    assert done.stdout == sys.prefix + "\n"
    assert not list(home.glob("firedrake-*"))


def test_a_home_in_which_petsc_cannot_be_built_is_refused_at_once(tmp_path):
    done = subprocess.run([ROOT / "scripts/stack/install", tmp_path / "a home"], capture_output=True, text=True)
    assert done.returncode == 1 and "Set FIREDRAKE_SPARSE_HOME" in done.stderr
    assert not list(tmp_path.iterdir())


def install_with(programs, folder):
    """Run the install with these shell scripts in place of the programs of their names."""
    for name, text in programs.items():
        (folder / name).write_text(f"#!/bin/sh\n{text}\n")
        (folder / name).chmod(0o755)
    command = [ROOT / "scripts/stack/install", folder / "stack"]
    return subprocess.run(command, env={"PATH": f"{folder}:/usr/bin:/bin"}, capture_output=True, text=True)


@pytest.mark.parametrize(
    ("machine", "getconf", "named"),
    [
        ("aarch64", "echo glibc 2.36", "aarch64 with glibc 2.36"),
        ("x86_64", "echo glibc 2.9", "x86_64 with glibc 2.9"),
        ("x86_64", "exit 1", "x86_64 with no glibc"),
    ],
)
def test_a_platform_without_netgens_wheels_is_named_before_any_download(machine, getconf, named, tmp_path):
    uname = f'if [ "$1" = -m ]; then echo {machine}; else echo Linux; fi'
    programs = {"uname": uname, "getconf": getconf, "micromamba": f"touch {tmp_path}/asked; exit 1"}
    done = install_with(programs | {"dpkg-query": "exit 1", "id": "echo 1000", "sudo": "exit 1"}, tmp_path)
    assert done.returncode == 1 and "netgen" in done.stderr and f"this is {named}." in done.stderr
    assert not (tmp_path / "asked").exists() and not (tmp_path / "stack").exists()


def test_without_conda_forge_the_install_turns_to_debian_or_says_what_to_get(tmp_path):
    """The package manager is one that finds no package, and the system's has neither the packages nor the right."""
    programs = {"micromamba": f'echo "$@" >{tmp_path}/asked; exit 1', "dpkg-query": "exit 1", "id": "echo 1000"}
    done = install_with(programs | {"sudo": "exit 1"}, tmp_path)
    assert "--override-channels --channel conda-forge --file" in (tmp_path / "asked").read_text()
    assert "--no-pin" in (tmp_path / "asked").read_text().split()
    assert done.returncode == 1 and "so PETSc has to be built" in done.stderr
    assert "installing missing system packages" in done.stderr or "put micromamba" in done.stderr
    assert not list((tmp_path / "stack" / "done").iterdir())


@pytest.mark.long
@pytest.mark.study
def test_rates_and_figures_from_histories_with_known_slopes(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts" / "paper")
    import reproduce

    def history(power):
        # The first level is off the line, and too coarse to be fitted.
        levels = {10: 99.0, 1000: 1000**-power, 9000: 9000**-power}
        return [dict.fromkeys(COLUMNS, value) | {"ndof": ndof} for ndof, value in levels.items()]

    cases = []
    for file in reproduce.write_sweeps(tmp_path, 100):
        for case in read_cases(file):
            problem, options = case.settings.problem, case.settings.options
            described = options.scheme, options.marking, problem.alpha, problem.beta
            rows = history(0.5 if options.scheme == "p0" else 1)
            cases.append(reproduce.Case(file.stem, file.stem.partition("-")[0], *described, rows))
    reproduce.write_results(cases, tmp_path)
    rows = table(tmp_path / "rates.csv")
    assert len(rows) == 3 * (4 + 4 + 2) and len(list(tmp_path.glob("*.png"))) == 6
    for row in rows:
        assert row["error_rate"] == row["estimator_rate"] == pytest.approx(-0.5 if row["scheme"] == "p0" else -1)
