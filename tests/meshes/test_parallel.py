"""The number of ranks changes neither meshes nor figures."""

import pytest
from support import DATA, ROOT, assert_same_history, cli, history, program, python


@pytest.mark.long
def test_same_meshes_and_figures_on_1_2_and_3_ranks():
    examples = "example2", "cube", DATA / "plate.toml"
    serial = program("adaptive_runs.py", *examples)
    for ranks, some in ((2, examples[1:]), (3, examples[:1])):
        for name, rows in program("adaptive_runs.py", *some, ranks=ranks).items():
            assert len(rows) > 1, name
            assert_same_history(rows, serial[name])


def test_command_line_on_2_ranks(tmp_path):
    for ranks in (1, 2):
        done = cli(
            "solve", "example2", "--max-levels=3", "--set=output.report=false", f"--out={tmp_path}/{ranks}", ranks=ranks
        )
        assert done.stdout.count("level  2") == 1
    assert_same_history(history(tmp_path / "2"), history(tmp_path / "1"))


@pytest.mark.long
def test_ranks_with_different_garbage_all_exit():
    python(ROOT / "tests" / "programs" / "uneven_garbage.py", ranks=2, timeout=120)


@pytest.mark.long
@pytest.mark.parametrize("ranks", [1, 2])
def test_refinement_follows_a_mesh_that_has_been_moved(ranks):
    # The area of (0, 2)², and the integral of x over its right side.
    assert program("moved_mesh.py", ranks=ranks) == [pytest.approx([4, 4])] * 2


@pytest.mark.long
@pytest.mark.parametrize("ranks", [1, 2, 3])
@pytest.mark.sampled
def test_users_own_forms_work_on_the_meshes(ranks, tmp_path):
    found = program("own_forms.py", tmp_path / "stored.h5", ranks=ranks)
    assert [each["surface"] for each in found] == pytest.approx([4, 4, 6, 6])
    for each in found:
        assert each["faults"] == 0 and max(each["errors"]) < 1e-20
        assert (each["middle"], each["stored"]) == pytest.approx((1, 1))
    assert (found[1]["fewest"] == 0) == (ranks == 3)  # The square has two cells.
