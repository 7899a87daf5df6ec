"""The manual: its snippets run, and its links lead somewhere."""

import re
import subprocess

import pytest
from support import ENVIRONMENT, ROOT, python

from firedrake_sparse.inputs.schema import KEYS


def snippets(page):
    """Each fenced block's language and text, with the file name that the text before it ends in, if any."""
    return re.findall(r"(?s)(?:`([\w.]+)`:\n\n)?```(\w+)\n(.*?)```", (ROOT / page).read_text())


@pytest.mark.long
@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        "docs/python.md",
        "docs/data.md",
        pytest.param("docs/tutorial.md", marks=pytest.mark.study),
        "docs/simulating.md",
        "docs/actuators.md",
        "docs/layouts.md",
        "docs/limits.md",
        "docs/cases.md",
        "docs/time.md",
    ],
)
def test_snippets_run(page, tmp_path):
    (tmp_path / "scripts").symlink_to(ROOT / "scripts")
    (tmp_path / "tests").symlink_to(ROOT / "tests")
    program = ""
    for name, language, text in snippets(page):
        if name:
            (tmp_path / name).write_text(text)
        elif language == "python":
            program += text
        elif language == "sh":
            script = re.sub(r"(?m)^scripts/test\b.*", "", text)  # That is this test.
            subprocess.run(["bash", "-ec", script], cwd=tmp_path, env=ENVIRONMENT, check=True)
    if program:
        assert python("-c", program, cwd=tmp_path).stdout


def test_links_lead_to_files_and_headings():
    for page in (ROOT / "README.md", ROOT / "CHANGELOG.md", *(ROOT / "docs").glob("*.md")):
        for file, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text()):
            target = page.parent / file if file else page
            assert target.exists(), (page, file)
            if anchor:
                headings = re.findall(r"(?m)^#+ (.*)", target.read_text().lower())
                assert anchor in [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings], (page, anchor)


def test_the_problem_files_page_lists_every_key_under_its_table():
    sections = dict(re.findall(r"(?ms)^## `\[(\w+)[^\n]*\n(.*?)(?=^## )", (ROOT / "docs/problem-file.md").read_text()))
    assert sections.keys() == KEYS.keys()
    for table, keys in KEYS.items():
        words = set(re.findall(r"[\w-]+", " ".join(re.findall(r"`([^`]+)`", sections[table].replace("```", "`")))))
        wanted = {word for name, each in keys.items() for word in (name, *each.key.choices)}
        assert wanted - words == set(), table
