"""A run says how large it will grow, and stops while it can still be resumed."""

import json
import re

import pytest
from running import call, levels_in, problem_file, solved
from support import assert_same_history, history, python, settings

import firedrake_sparse as fs
from firedrake_sparse.common.memory import room_in_groups

# The command, with this many bytes of address space beyond what it has once its kernels are loaded.
CONFINED = """
import resource, sys
from firedrake_sparse.cli import main
room, problem, out, *flags = sys.argv[1:]
main(["solve", problem, "--out", out + "-warm", "--max-levels=3", *flags])
held = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (held + int(room), resource.RLIM_INFINITY))
sys.exit(main(["solve", problem, "--out", out, *flags]))
"""


@pytest.mark.long
@pytest.mark.parametrize(("scheme", "goal"), [("p0", {"tol": 0.12}), ("variational", {"control_rtol": 2.5e-3})])
@pytest.mark.sampled
def test_the_forecast_is_about_the_ndof_that_the_tolerance_takes(scheme, goal):
    case = settings("example2")
    levels = [
        (each.ndof, each.forecast_ndof) for each in fs.adapt(case.problem, case.domain, scheme, errors=False, **goal)
    ]
    (before, _), (needed, _) = levels[-2:]
    early = [forecast for ndof, forecast in levels if 2000 < ndof < needed / 3]
    assert early and all(before / 2 < forecast < 2 * needed for forecast in early), levels


def test_the_forecast_is_printed_only_under_a_tolerance(tmp_path, capsys):
    for name, flags in (("free", []), ("aimed", ["--tol=1e-3"])):
        solved(problem_file(tmp_path), tmp_path / name, 2, *flags)
        forecast = json.loads((tmp_path / name / "summary.json").read_text())["forecast_ndof"]
        printed = re.findall(r"forecast (\S+) Ndof", capsys.readouterr().out)
        assert printed[-1:] == ([f"{forecast:.1e}"] if flags else [])


@pytest.mark.long
@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.sampled
def test_a_run_that_cannot_fit_warns_early_and_stops_resumably(ranks, tmp_path):
    problem, out, flags = problem_file(tmp_path), tmp_path / "out", ["--tol=1e-7", "--marking=uniform"]
    done = python("-c", CONFINED, 300_000_000 // ranks, problem, out, *flags, ranks=ranks, status=75)
    assert re.search(r"(?s)forecast to need .* will not fit.*next level.* will not fit.*--resume", done.stderr)
    summary = json.loads((out / "summary.json").read_text())
    assert (summary["status"], summary["stop_reason"]) == ("stopped", "memory")
    before = history(out)
    assert before[-1]["ndof"] > 10_000
    assert call("solve", problem, "--out", out, "--resume", "--max-levels", len(before) + 1, *flags) == 0
    assert levels_in(out) == len(before) + 1
    assert_same_history(history(out)[:-1], before)


@pytest.mark.parametrize(
    ("listing", "folder", "limit", "used"),
    [
        ("5:cpu,cpuacct:/other\n4:memory:/slurm/job/step\n0::/", "memory/slurm/job", "limit_in_bytes", "total_rss"),
        ("4:memory:/docker/hidden", "memory", "limit_in_bytes", "total_rss"),
        ("0::/slurm/job/step", "slurm/job", "max", "anon"),
    ],
)
def test_a_limit_on_a_control_group_of_either_version_counts(listing, folder, limit, used, tmp_path):
    group = f"sys/fs/cgroup/{folder}/memory"
    files = {"proc/self/cgroup": listing, f"{group}.{limit}": "5000\n", f"{group}.stat": f"cache 900\n{used} 1200\n"}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert room_in_groups(tmp_path) == [3800]
