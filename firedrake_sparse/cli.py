"""The command line.

Input is checked before Firedrake is loaded, so that mistakes are answered at once.
"""

import argparse
import json
import os
import re
import sys
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

from . import __version__
from .common.errors import InputError, SparseError, unknown
from .common.parallel import from_root, on_every_rank, on_root
from .common.progress import activity, progress_shown
from .common.warning import SparseWarning
from .inputs.keys import Declaration
from .inputs.schema import KEYS
from .inputs.settings import (
    EXAMPLES,
    Settings,
    examples,
    key_path,
    locate,
    parse_assignment,
    read_settings,
    with_tables,
)
from .inputs.values import as_positive
from .runs.console import say, write
from .runs.interruption import Interruption
from .runs.startup import launched, load_firedrake, loading, world
from .storage.directory import TABLE, default_directory, require_room_for_sweep

if TYPE_CHECKING:  # Only a sweep needs them.
    from .inputs.cases import Case
    from .storage.outcomes import Outcome

# The keys that have a flag of their own, by their paths in a problem file.
_KEY_FLAGS = {
    f"{table}.{name}": each
    for table, keys in KEYS.items()
    for name, each in keys.items()
    if each.key.flag
}
# The commands that run one problem, with their summaries.
_RUNS = {
    "solve": "Solve a problem, refining the mesh adaptively.",
    "simulate": "Solve for the state alone, with no control, refining the mesh adaptively.",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    os.environ.setdefault("OMP_NUM_THREADS", "1")  # Before NumPy starts its threads.
    try:
        arguments = _parser().parse_args(argv)
        is_instant = arguments.command is _examples or getattr(arguments, "count", False)
        with warnings.catch_warnings(), progress_shown(not is_instant and not launched()):
            warnings.showwarning = _show_warning
            arguments.command(arguments)
    except SparseError as error:
        comm = world()
        if comm.rank == 0:
            write(f"firedrake-sparse: {with_tables(str(error))}", sys.stderr)
        comm.barrier()  # mpiexec kills rank 0 as soon as another rank has failed.
        return error.exit_status
    return 0


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    code = f" [{message.code}]" if isinstance(message, SparseWarning) else ""
    write(f"firedrake-sparse: warning: {message}{code}", sys.stderr)


class _Parser(argparse.ArgumentParser):
    """A parser that raises `InputError`, and suggests the flag that may have been meant."""

    def parse_known_args(  # type: ignore[override]
        self, args: Sequence[str] | None = None, namespace: argparse.Namespace | None = None
    ) -> tuple[argparse.Namespace | None, list[str]]:
        """Refuse an unknown flag here, in the command's own parser, which knows its flags."""
        parsed, extra = super().parse_known_args(args, namespace)
        for word in extra:
            if word.startswith("--"):
                flag, _, _ = word.partition("=")
                known = re.findall(r"--[\w-]+", self.format_usage())
                self.error(unknown("flag", flag, known))
        return parsed, extra

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}\nSee '{self.prog} --help'.")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="firedrake-sparse",
        description="Sparse optimal control of PDEs, steady or in time, on adaptive meshes.",
        epilog="Exit status: 0 finished, 2 bad input, 3 the solver failed or a limit is not kept, "
        "75 stopped early and resumable.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"firedrake-sparse {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def add_command(
        name: str, function: Callable[[argparse.Namespace], None], summary: str
    ) -> argparse.ArgumentParser:
        # Without abbreviations, since a new flag would break the scripts that used one.
        added = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        added.set_defaults(command=function)
        return added

    for name, summary in _RUNS.items():
        run = add_command(name, partial(_run, name), summary)
        _add_problem_arguments(run)
        _add_resume_arguments(run)
        _add_run_arguments(run)

    summary = "Validate a problem without solving it, and list its regions and boundaries."
    check = add_command("check", _check, summary)
    _add_problem_arguments(check)
    check.add_argument(
        "--view", metavar="FILE.html", type=Path, help="write a page that shows the faces"
    )

    sweep = add_command("sweep", _sweep, "Solve every combination of a grid of settings.")
    _add_sweep_arguments(sweep)
    _add_run_arguments(sweep)

    summary = "Draw the pictures and report.html of a run or a sweep, from its files."
    report = add_command("report", _report, summary)
    report.add_argument("directory", metavar="DIR", type=Path)
    report.add_argument("--pdf", action="store_true", help="write each picture as PDF too")

    listing = add_command("examples", _examples, "List the built-in problems, or print one's file.")
    listing.add_argument("name", metavar="NAME", nargs="?")
    return parser


def _add_problem_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments that name a problem and override its keys."""
    parser.add_argument(
        "problem", metavar="PROBLEM", help="a problem file, or a built-in problem's name"
    )
    for path, declaration in _KEY_FLAGS.items():
        _add_key_flag(parser, path, declaration)
    parser.add_argument(
        "--set", action="append", default=[], metavar="TABLE.KEY=VALUE", help="override any key"
    )


def _add_key_flag(parser: argparse.ArgumentParser, path: str, declaration: Declaration) -> None:
    key = declaration.key
    flag = "--" + declaration.name.replace("_", "-")
    placeholder = key.flag if isinstance(key.flag, str) else "|".join(key.choices)
    help_text = key.help
    if declaration.default is not None:
        help_text += f" (default: {declaration.default})"
    parser.add_argument(flag, dest=path, metavar=placeholder, help=help_text)


def _add_resume_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags that say what becomes of a run that is already in the directory."""
    existing = parser.add_mutually_exclusive_group()
    existing.add_argument(
        "--resume",
        action="store_true",
        help="continue the run in DIR, or start it if there is none",
    )
    existing.add_argument("--overwrite", action="store_true", help="replace the run in DIR")


def _add_sweep_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="SWEEP.toml", type=Path)
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument(
        "--jobs", type=int, default=1, metavar="J", help="run this many cases side by side"
    )
    mode.add_argument("--index", type=int, metavar="I", help="run only this case, counted from 0")
    mode.add_argument("--count", action="store_true", help="print the number of cases")
    mode.add_argument("--check", action="store_true", help="validate every case, and run none")
    mode.add_argument(
        "--collect", action="store_true", help="write sweep.csv and the report from what has run"
    )


def _add_run_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags that say where a command writes, and for how long it may run."""
    parser.add_argument(
        "--out",
        metavar="DIR",
        type=Path,
        help="the output directory (default: NAME-results, or NAME-simulation)",
    )
    parser.add_argument(
        "--max-time", metavar="SECONDS", type=_seconds, help="stop, resumably, after this long"
    )


def _seconds(text: str) -> float:
    try:
        return as_positive(text, "")
    except InputError:
        raise argparse.ArgumentTypeError(
            f"must be a number of seconds greater than 0, not {text!r}"
        ) from None


def _settings(arguments: argparse.Namespace, command: str | None = None) -> Settings:
    """Read the problem with its overrides. A key's own flag wins over --set."""
    overrides = [parse_assignment(assignment) for assignment in arguments.set]
    for path in _KEY_FLAGS:
        value = getattr(arguments, path)
        if value is not None:
            overrides.append((key_path(path), value))
    return on_every_rank(
        world(), lambda: read_settings(locate(arguments.problem), overrides, command)
    )


def _run(command: str, arguments: argparse.Namespace) -> None:
    with Interruption(arguments.max_time).listening() as interruption:
        settings = _settings(arguments, command)
        with loading():
            load_firedrake()
            from .runs.run import run_into

        out = arguments.out or default_directory(Path(arguments.problem), command)
        run_into(
            settings, out, interruption, resume=arguments.resume, overwrite=arguments.overwrite
        )


def _check(arguments: argparse.Namespace) -> None:
    settings = _settings(arguments)
    load_firedrake()
    from .runs.check import describe

    with activity("meshing the domain, and checking the problem on it"):
        say(describe(settings, arguments.view))


def _sweep(arguments: argparse.Namespace) -> None:
    from .runs import sweeps
    from .runs.case import validate_cases

    out = arguments.out or default_directory(arguments.file)
    if arguments.count:
        say(len(_cases(arguments.file)))
    elif arguments.check:
        cases = _cases_for(arguments.file, out)
        validate_cases(cases, out)
        say(f"All {len(cases)} case(s) are valid.")
    elif arguments.index is not None:
        cases = _cases_for(arguments.file, out)
        _run_one_case(cases, arguments.index, out, arguments.max_time)
    elif arguments.collect:
        cases = _cases_for(arguments.file, out)
        rows = from_root(world(), lambda: sweeps.finish(out, cases))
        _conclude_sweep(rows, out)
    else:
        rows = sweeps.sweep(arguments.file, out, jobs=arguments.jobs, max_time=arguments.max_time)
        _conclude_sweep(rows, out)


def _cases(file: Path) -> list["Case"]:
    from .inputs.cases import read_cases

    return on_every_rank(world(), lambda: read_cases(file))


def _cases_for(file: Path, out: Path) -> list["Case"]:
    """Read a sweep's cases, and refuse an output directory that cannot take them."""
    cases = _cases(file)
    on_root(world(), lambda: require_room_for_sweep(out))
    return cases


def _run_one_case(cases: list["Case"], index: int, out: Path, max_time: float | None) -> None:
    from .runs.case import run_case

    if not 0 <= index < len(cases):
        raise InputError(f"--index: must be from 0 to {len(cases) - 1}, not {index}.")
    with Interruption(max_time).listening() as interruption:
        run_case(cases[index], out, interruption)


def _conclude_sweep(rows: list["Outcome"], out: Path) -> None:
    """Say how many cases have finished, and raise an error unless all have."""
    from .runs.sweeps import require_success

    finished = sum(row["status"] == "finished" for row in rows)
    say(f"{finished} of {len(rows)} case(s) have finished. See {out / TABLE}")
    require_success(rows, out)


def _report(arguments: argparse.Namespace) -> None:
    from .reports.pages import write_report

    say(on_root(world(), lambda: write_report(arguments.directory, pdf=arguments.pdf)))


def _examples(arguments: argparse.Namespace) -> None:
    texts = {name: path.read_text(encoding="utf-8") for name, path in examples().items()}
    if arguments.name is None:
        width = max(map(len, texts))
        say("\n".join(f"{name:{width}}  {_title(text)}" for name, text in texts.items()))
    elif arguments.name in texts:
        say(_with_absolute_paths(texts[arguments.name].rstrip()))
    else:
        raise InputError(unknown("built-in problem", arguments.name, texts))


def _title(example: str) -> str:
    """Return the comment on an example's first line."""
    return example.splitlines()[0].lstrip("# ")


def _with_absolute_paths(example: str) -> str:
    """Rewrite an example's `file` keys, so that a copy finds the files wherever it is saved."""

    def absolute(match: re.Match[str]) -> str:
        path = EXAMPLES / match["name"]
        return f"file = {json.dumps(str(path))}"

    return re.sub(r'^file = "(?P<name>.*)"', absolute, example, flags=re.MULTILINE)
