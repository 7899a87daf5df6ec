"""Cases on the command line: simulating, results, refusals, resuming, sweeps and reports."""

import pytest
import tomli_w
from layout_cases import solved, summary_of, write
from limit_cases import ENDS, rod
from model_cases import assert_closes
from running import call
from support import assert_same_history, cli, history, long, table

import firedrake_sparse as fs
from firedrake_sparse import plots

TWO = {
    "domain": rod(),
    "boundary": ENDS,
    "problem": {"alpha": 1e-4, "beta": 1e-3, "target": "wanted", "observation_region": "middle", "upper": 20},
    "parameters": {"wanted": 0.5, "q": 0},
    "loads": {"chip": {"region": "middle", "total": "q"}},
    "probes": {"centre": [0.5, 0.5]},
    "cases": {"idle": {}, "busy": {"parameters": {"q": 1}}},
}
REPORT = {"report": True, "fields": "last"}


@pytest.mark.long
def test_each_kind_of_value_follows_its_case(tmp_path):
    tables = {
        "domain": rod(**{"start": (0, 0.4)}),
        "units": {"length": "m", "state": "K", "power": "W"},
        "problem": {
            "diffusion": {"middle": {"state": [0, "900 * a"], "value": ["a", 3]}, "default": "2 * b"},
            "source": {"middle": "a", "default": 0},
            "sensors": [[0.2, 0.5, "300 * a"], [0.7, "0.3 * a", 310, "b"]],
        },
        "boundary": {
            "left": {"dirichlet": "300 * a"},
            "right": {
                "convection": {"h": "a", "ambient": "100 * b"},
                "radiation": {"emissivity": "a / 3", "ambient": 9},
            },
            "default": {"neumann": "b"},
        },
        "contacts": {"joint": {"between": ["start", "middle"], "conductance": "5 * a"}},
        "loads": {"chip": {"region": "middle", "total": "7 * b"}},
        "limits": {"hot": {"upper": "999 * a"}},
        "probes": {"centre": [0.5, 0.5]},
        "parameters": {"a": 1, "b": "a^2"},
        "adapt": {"max_levels": 1},
    }
    shared = fs.simulate(
        write(tmp_path, **tables, cases={"one": {}, "two": {"parameters": {"a": 2}}}), out=tmp_path / "a"
    )
    alone = fs.simulate(write(tmp_path, **tables), out=tmp_path / "b", set={"parameters.a": 2}).solution
    one, two = shared.solution.cases.values()
    assert one.probes["centre"] < 0.9 * two.probes["centre"] and two.probes == pytest.approx(alone.probes, rel=1e-9)
    assert (two.misfits[0]["rms"], two.limits[0]["margin"]) == pytest.approx(
        (alone.misfits[0]["rms"], alone.limits[0]["margin"]), rel=1e-9
    )


@pytest.mark.long
def test_simulate_says_which_case_fails_a_limit(tmp_path, capsys):
    # A load of 1 in the middle raises the centre to 0.225.
    path = write(tmp_path, **TWO, limits={"hot": {"upper": 0.2}}, output=REPORT)
    assert call("simulate", path, "--out", tmp_path / "out") == 0
    summary = summary_of(tmp_path / "out")
    assert [case["probes"]["centre"] for case in summary["cases"]] == pytest.approx([0, 0.225], abs=1e-3)
    assert [case["limits"][0]["met"] for case in summary["cases"]] == [True, False]
    assert (summary["limits"][0]["met"], summary["limits"][0]["case"]) == (False, "busy")
    assert "in the case busy" in capsys.readouterr().out and "decided by" in (tmp_path / "out/report.html").read_text()


def test_a_run_gives_its_results_by_case(tmp_path, capsys):
    out = solved(tmp_path, **TWO, output=REPORT | {"drawing": "dxf"})
    summary = summary_of(out)
    idle, busy = summary["cases"]
    rows = table(out / "actuators.csv")
    assert busy["control_l1"] < idle["control_l1"]
    for case in (idle, busy):
        assert_closes(case["balance"])
        (control,) = (flow["inflow"] for flow in case["balance"] if flow["kind"] == "control")
        assert sum(row[f"total_{case['name']}"] for row in rows) == pytest.approx(control, rel=0.01)
    assert sum(row["total"] for row in rows) == pytest.approx(summary["last_level"]["control_l1"], rel=0.01)
    assert summary["misfits"][0]["worst"] == max(case["misfits"][0]["worst"] for case in (idle, busy))
    assert rows[0]["deciding_case"] == "idle" and "rating" in capsys.readouterr().out

    page = (out / "report.html").read_text()
    assert all(text in page for text in ("Installed power", "Case idle", "Case busy", "totals-by-case"))
    (fields,) = (out / "solution").rglob("*.vtu")
    for name in ("rating", "state_idle", "control_busy", "adjoint_busy"):
        assert f'Name="{name}"'.encode() in fields.read_bytes()

    loaded = fs.load(out).solution
    assert loaded.cases["busy"].probes == pytest.approx(busy["probes"]) and loaded.actuators[0]["total_busy"]
    assert loaded.cases["busy"].control_l1 == busy["control_l1"]
    assert fs.estimate(loaded).total == pytest.approx(summary["last_level"]["estimator"])
    assert plots.plot_state(loaded.cases["idle"]) and plots.plot_control(out)
    for use in (lambda: loaded.balance, lambda: loaded.probes, lambda: plots.plot_state(out)):
        with pytest.raises(fs.InputError, match=r"cases\[NAME\]"):
            use()
    with pytest.raises(fs.InputError, match="has cases"):
        fs.estimate_control_error(loaded.cases["idle"])
    with pytest.raises(fs.InputError, match=r"state\.idle"):
        fs.simulate(fs.Problem(source=fs.Field(out, value="state")), "unit-square")


@pytest.mark.parametrize(("ranks", "adapt"), [long(1, {}), long(2, {"subdivisions": 1})])
def test_a_resumed_run_is_the_whole_one(tmp_path, ranks, adapt):
    path = write(tmp_path, **TWO, adapt={"marking": "maximum", **adapt}, limits={"hot": {"upper": 0.48}})
    assert call("solve", path, "--out", tmp_path / "whole", "--max-levels=4") == 0
    assert call("solve", path, "--out", tmp_path / "parts", "--max-levels=2") == 0
    cli("solve", path, "--out", tmp_path / "parts", "--max-levels=4", "--resume", ranks=ranks)
    assert_same_history(history(tmp_path / "parts"), history(tmp_path / "whole"), rel=1e-6)
    assert call("solve", path, "--out", tmp_path / "parts", "--set=cases.busy.parameters.q=2", "--resume") == 2


@pytest.mark.long
@pytest.mark.study
def test_a_sweep_over_one_cases_parameter_has_each_cases_figures(tmp_path):
    write(tmp_path, **TWO, adapt={"max_dofs": 2000}, output={"report": True})
    sweep = tmp_path / "sweep.toml"
    sweep.write_text(tomli_w.dumps({"problem": "input.toml", "grid": {"cases.busy.parameters.q": [0, 1]}}))
    assert call("sweep", sweep, "--out", tmp_path / "out") == 0
    equal, unequal = table(tmp_path / "out" / "sweep.csv")
    assert equal["cases.busy.control_l1"] == pytest.approx(equal["cases.idle.control_l1"])
    assert unequal["cases.busy.control_l1"] < 0.9 * unequal["cases.idle.control_l1"]
    assert "probe centre, busy" in (tmp_path / "out" / "report.html").read_text()


def test_check_shows_what_differs_between_the_cases(tmp_path, capsys):
    assert call("check", write(tmp_path, **TWO)) == 0
    said = capsys.readouterr().out
    assert "Conditions:" in said and "bring in, in the case busy:\n  chip  1\n" in said and "busy  0.5" in said


def changed(table, **keys):
    return {table: TWO.get(table, {}) | keys}


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (changed("cases", busy={"parameters": {"qq": 1}}), r"cases.busy.parameters.qq: must be in \[parameters\]"),
        (changed("cases", busy={"parameters": {"q": "x"}}), r"parameters.q: .*In the case busy"),
        (changed("cases", busy={"parameters": 1}), "cases.busy.parameters: must be"),
        (changed("cases", busy={"parameters": {"q": 10**400}}), "parameters.q: must be finite"),
        (changed("cases", busy={"q": 1}), "cases.busy.q: unknown key"),
        (changed("cases", busy={"weight": 0}), "cases.busy.weight: must be greater than 0"),
        (changed("cases", **{"a/b": {}}), "a case's name has only"),
        (changed("cases", idle={"weight": "1 + q"}), "cases.idle.weight: is shared by all cases"),
        (changed("problem", alpha="1 + q"), "problem.alpha: is shared by all cases, so it cannot use q"),
        (changed("problem", diffusion="1 - q"), "problem.diffusion: must be greater than 0.*In the case busy"),
        (changed("problem", reaction="x - q"), "reaction: must be at least 0.*In the case busy"),
        (changed("problem", lower="q * x"), "lower: must allow a free control to be 0.*In the case busy"),
        (changed("problem", beta_weight="sensitivity"), r"sensitivity cannot be used with \[cases\]"),
        (changed("problem", sparsity="max"), "problem.sparsity"),
        (changed("problem", sparsity="l2") | {"cases": {}}, r"sparsity: needs \[cases\]"),
        (changed("domain", scale="1 + q"), "domain.scale: is shared by all cases"),
        (changed("domain", regions={"middle": {"box": [[0.4, 0], ["0.6 + q / 9", 1]]}}), "middle.box: is shared"),
        (
            {
                "problem": {"target": 1, "budget": 1.5},
                "actuators": {"a": {"region": "middle", "lower": "q"}, "b": {"lower": "1 - q"}},
            },
            "budget: is 1.5, but over the cases the actuators' bounds need at least 2",
        ),
        ({"probes": {"a": ["q", 0]}}, "probes.a: is shared"),
        ({"adapt": {"scheme": "variational"}}, r"variational\" cannot be used with \[cases\]"),
        ({"adapt": {"control_rtol": 0.1}}, r"control_rtol: cannot be used with \[cases\]"),
        (
            {"problem": {"target": 1}, "layout": {"count": 1, "shape": {"disc": "0.1 + q"}}},
            "layout.shape: is shared",
        ),
    ],
)
def test_a_faulty_case_is_refused_by_name(tmp_path, tables, message):
    with pytest.raises(fs.InputError, match=message):
        fs.run(write(tmp_path, **TWO | tables), tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_an_override_that_no_case_would_see_is_refused(tmp_path):
    path = write(tmp_path, **TWO | changed("cases", idle={"parameters": {"q": 0}}))
    with pytest.raises(fs.InputError, match="every case has its own value"):
        fs.run(path, tmp_path / "out", set={"parameters.q": 3})
