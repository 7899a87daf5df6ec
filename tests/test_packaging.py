"""The package as pip installs it, in a venv outside the checkout."""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest
from support import ENVIRONMENT, ROOT, python, unavailable

import firedrake_sparse

PIP = ("-m", "pip", "--quiet")
OFFLINE = ("--no-deps", "--no-build-isolation", "--no-index")


def from_wheel(source):
    python(*PIP, "wheel", *OFFLINE, "--wheel-dir", source.parent, source)
    (wheel,) = source.parent.glob("*-py3-none-any.whl")
    return wheel


def from_git(source):
    if not shutil.which("git"):
        unavailable("git is not installed")
    git = ["git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@localhost", "-c", "commit.gpgsign=false"]
    for arguments in (["init"], ["add", "."], ["commit", "--message=Test"]):
        subprocess.run([*git, *arguments], check=True, capture_output=True)
    return f"git+{source.as_uri()}"


def firedrake_venv(path):
    """A new venv that sees this one's packages, and not the checkout."""
    python("-m", "venv", "--without-pip", path)
    site = Path(sysconfig.get_path("purelib", "venv", {"base": path}))
    shared = [entry for entry in sys.path if entry.endswith("-packages")]
    (site / "firedrake.pth").write_text("".join(f"import site; site.addsitedir({entry!r})\n" for entry in shared))
    return site


@pytest.mark.long
@pytest.mark.parametrize("package", [from_wheel, from_git])
@pytest.mark.sampled
def test_the_installed_package_solves_and_reports(package, tmp_path):
    import firedrake  # noqa: F401 - it names the kernel caches, which the new venv shares.

    source, venv = tmp_path / "source", tmp_path / "a venv"
    shutil.copytree(ROOT / "firedrake_sparse", source / "firedrake_sparse")
    for name in ("setup.cfg", "pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, source)
    site = firedrake_venv(venv)
    caches = {name: os.environ[name] for name in ("PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR")}

    def run(command, *arguments):
        environment = ENVIRONMENT | caches | {"PYTHONPATH": ""}
        return subprocess.check_output([venv / "bin" / command, *arguments], cwd=tmp_path, env=environment, text=True)

    run("python", *PIP, "install", *OFFLINE, package(source))
    shutil.rmtree(source)

    def files(folder):
        return {path.relative_to(folder) for path in folder.rglob("*.*") if "__pycache__" not in path.parts}

    assert files(site / "firedrake_sparse") == files(ROOT / "firedrake_sparse") >= {Path("py.typed")}
    assert list(site.glob("firedrake_sparse-*.dist-info/**/LICENSE"))
    assert run("python", "-c", "import firedrake_sparse; print(firedrake_sparse.__file__)").startswith(str(site))
    assert "Finished" in run("firedrake-sparse", "solve", "example2", "--max-levels=2")
    assert (tmp_path / "example2-results" / "report.html").exists()
    assert "hotplate" in run("python", "-m", "firedrake_sparse", "examples")


def test_the_citation_has_the_packages_version():
    cited = re.search(r"(?m)^version: (.*)", (ROOT / "CITATION.cff").read_text())[1]
    assert cited == firedrake_sparse.__version__
