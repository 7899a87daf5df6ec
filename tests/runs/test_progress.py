"""The line that says what is happening is for terminals alone."""

import os
import pty
import re
import subprocess
from contextlib import suppress

import pytest
from running import problem_file
from support import ENVIRONMENT, cli, python_command


def on_a_terminal(*arguments, stdout=None):
    ours, theirs = pty.openpty()
    command, shown = python_command("-m", "firedrake_sparse", *arguments), b""
    environment = ENVIRONMENT | {"TERM": "xterm", "COLUMNS": "100"}
    with subprocess.Popen(command, stdin=theirs, stdout=stdout or theirs, stderr=theirs, env=environment) as process:
        os.close(theirs)
        with suppress(OSError):  # A terminal's end of file
            while chunk := os.read(ours, 4096):
                shown += chunk
    os.close(ours)
    assert process.returncode == 0, shown[-2000:]
    return shown.decode()


@pytest.mark.long
def test_a_terminal_sees_each_activity_in_turn_and_the_lines_whole(tmp_path):
    out = tmp_path / "[bold]out"
    shown = on_a_terminal("solve", problem_file(tmp_path), "--out", out, "--max-levels=2")
    order = (
        "loading Firedrake",
        "meshing the domain",
        "compiling any new kernels",
        "Newton step 1",
        "refining",
        "level 1,",
    )
    places = [shown.index(words) for words in order]
    assert places == sorted(places)
    # What is left once each line has been erased.
    lines = [re.sub(r"\x1b\[[\d;?]*\w|\r", "", line.rpartition("\x1b[2K")[2]) for line in shown.split("\n")]
    assert len([line for line in lines if re.fullmatch(r"level +\d +ndof .* newton +\d+ +[\d.]+ s", line)]) == 2
    assert f"Finished: max_levels = 2 was reached. The results are in {out}" in lines


@pytest.mark.long
def test_logs_stay_plain(tmp_path):
    arguments = "solve", problem_file(tmp_path), "--out", tmp_path / "out", "--max-levels=1", "--overwrite"
    with (tmp_path / "log").open("w") as log:
        shown = on_a_terminal(*arguments, stdout=log)
    assert "Newton step" in shown and "Finished" not in shown
    done = cli(*arguments, env={"FORCE_COLOR": "1"})
    for text in ((tmp_path / "log").read_text(), done.stdout + done.stderr):
        assert "Finished" in text and not re.search("\x1b|Newton step", text)
