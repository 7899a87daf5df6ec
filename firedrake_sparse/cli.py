"""The command line. Input is checked before Firedrake is loaded, so that mistakes are answered at once."""

import argparse
import json
import os
import re
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NoReturn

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

# The keys that have a flag of their own, by their paths in a problem file.
_KEY_FLAGS = {
    f"{table}.{name}": each
    for table, keys in KEYS.items()
    for name, each in keys.items()
    if each.key.flag
}


def main(argv: Sequence[str] | None = None) -> int:
    """Returns the exit status."""
    os.environ.setdefault("OMP_NUM_THREADS", "1")  # Before NumPy starts its threads.
    try:
        arguments = _parser().parse_args(argv)
        is_long = arguments.command is not _examples and not getattr(arguments, "count", False)
        with warnings.catch_warnings(), progress_shown(is_long and not launched()):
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
    def parse_known_args(  # type: ignore[override]
        self, args: Sequence[str] | None = None, namespace: argparse.Namespace | None = None
    ) -> tuple[argparse.Namespace | None, list[str]]:
        """A command refuses a flag itself, since it knows which one may have been meant."""
        parsed, extra = super().parse_known_args(args, namespace)
        if flags := [word.partition("=")[0] for word in extra if word.startswith("--")]:
            self.error(unknown("flag", flags[0], re.findall(r"--[\w-]+", self.format_usage())))
        return parsed, extra

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}\nSee '{self.prog} --help'.")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="firedrake-sparse",
        description="Sparse optimal control of elliptic equations, on adaptive meshes.",
        epilog="Exit status: 0 finished, 2 bad input, 3 the solver failed, 75 stopped early and resumable.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"firedrake-sparse {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(
        function: Callable[[argparse.Namespace], None], summary: str
    ) -> argparse.ArgumentParser:
        # Without abbreviations, since a new flag would break the scripts that used one.
        added = commands.add_parser(
            function.__name__[1:], help=summary, description=summary, allow_abbrev=False
        )
        added.set_defaults(command=function)
        return added

    solve = command(_solve, "Solve a problem, refining the mesh adaptively.")
    check = command(
        _check, "Validate a problem without solving it, and list its regions and boundaries."
    )
    for each in (solve, check):
        each.add_argument(
            "problem", metavar="PROBLEM", help="a problem file, or a built-in problem's name"
        )
        for path, declaration in _KEY_FLAGS.items():
            _add_flag(each, path, declaration)
        each.add_argument(
            "--set", action="append", default=[], metavar="TABLE.KEY=VALUE", help="override any key"
        )
    check.add_argument(
        "--view", metavar="FILE.html", type=Path, help="write a page that shows the faces"
    )
    existing = solve.add_mutually_exclusive_group()
    existing.add_argument(
        "--resume",
        action="store_true",
        help="continue the run in DIR, or start it if there is none",
    )
    existing.add_argument("--overwrite", action="store_true", help="replace the run in DIR")

    sweep = command(_sweep, "Solve every combination of a grid of settings.")
    sweep.add_argument("file", metavar="SWEEP.toml", type=Path)
    mode = sweep.add_mutually_exclusive_group()
    mode.add_argument(
        "--jobs", type=int, default=1, metavar="J", help="run this many cases side by side"
    )
    mode.add_argument("--index", type=int, metavar="I", help="run only this case, counted from 0")
    mode.add_argument("--count", action="store_true", help="print the number of cases")
    mode.add_argument("--check", action="store_true", help="validate every case, and run none")
    mode.add_argument(
        "--collect", action="store_true", help="write sweep.csv and the report from what has run"
    )
    for each in (solve, sweep):
        each.add_argument(
            "--out", metavar="DIR", type=Path, help="the output directory (default: NAME-results)"
        )
        each.add_argument(
            "--max-time", metavar="SECONDS", type=_seconds, help="stop, resumably, after this long"
        )

    report = command(
        _report, "Draw the pictures and report.html of a run or a sweep, from its files."
    )
    report.add_argument("directory", metavar="DIR", type=Path)
    report.add_argument("--pdf", action="store_true", help="write each picture as PDF too")
    listing = command(_examples, "List the built-in problems, or print one's file.")
    listing.add_argument("name", metavar="NAME", nargs="?")
    return parser


def _add_flag(parser: argparse.ArgumentParser, path: str, declaration: Declaration) -> None:
    key, default = (
        declaration.key,
        "" if declaration.default is None else f" (default: {declaration.default})",
    )
    placeholder = key.flag if isinstance(key.flag, str) else "|".join(key.choices)
    parser.add_argument(
        f"--{declaration.name.replace('_', '-')}",
        dest=path,
        metavar=placeholder,
        help=key.help + default,
    )


def _seconds(text: str) -> float:
    try:
        return as_positive(text, "")
    except InputError:
        raise argparse.ArgumentTypeError(
            f"must be a number of seconds greater than 0, not {text!r}"
        ) from None


def _settings(arguments: argparse.Namespace) -> Settings:
    flags = [(path, getattr(arguments, path)) for path in _KEY_FLAGS]
    overrides = [(key_path(key), value) for key, value in flags if value is not None]
    overrides = [*map(parse_assignment, arguments.set), *overrides]
    return on_every_rank(world(), lambda: read_settings(locate(arguments.problem), overrides))


def _solve(arguments: argparse.Namespace) -> None:
    with Interruption(arguments.max_time).listening() as interruption:
        settings = _settings(arguments)
        with loading():
            load_firedrake()
            from .runs.run import run_into

        out = arguments.out or default_directory(Path(arguments.problem))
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
    from .inputs.cases import read_cases
    from .runs import sweeps
    from .runs.case import run_case, validate_cases

    out = arguments.out or default_directory(arguments.file)
    if not (arguments.count or arguments.check or arguments.collect or arguments.index is not None):
        rows = sweeps.sweep(arguments.file, out, jobs=arguments.jobs, max_time=arguments.max_time)
    else:
        cases = on_every_rank(world(), lambda: read_cases(arguments.file))
        if arguments.count:
            return say(len(cases))
        on_root(world(), lambda: require_room_for_sweep(out))
        if arguments.check:
            validate_cases(cases, out)
            return say(f"All {len(cases)} case(s) are valid.")
        if arguments.index is not None:
            if not 0 <= arguments.index < len(cases):
                raise InputError(
                    f"--index: must be from 0 to {len(cases) - 1}, not {arguments.index}."
                )
            with Interruption(arguments.max_time).listening() as interruption:
                return run_case(cases[arguments.index], out, interruption)
        rows = from_root(world(), lambda: sweeps.finish(out, cases))
    say(
        f"{sum(row['status'] == 'finished' for row in rows)} of {len(rows)} case(s) have finished. See {out / TABLE}"
    )
    return sweeps.require_success(rows, out)


def _report(arguments: argparse.Namespace) -> None:
    from .reports.pages import write_report

    say(on_root(world(), lambda: write_report(arguments.directory, pdf=arguments.pdf)))


def _examples(arguments: argparse.Namespace) -> None:
    texts = {name: path.read_text(encoding="utf-8") for name, path in examples().items()}
    if arguments.name is None:
        say(
            "\n".join(
                f"{name:10}  {text.splitlines()[0].lstrip('# ')}" for name, text in texts.items()
            )
        )
    elif arguments.name in texts:
        # A copy must find the example's geometry from wherever it is saved.
        text = texts[arguments.name].rstrip()
        say(
            re.sub(
                r'(?m)^(file = )"(.*)"',
                lambda key: key[1] + json.dumps(str(EXAMPLES / key[2])),
                text,
            )
        )
    else:
        raise InputError(unknown("built-in problem", arguments.name, texts))
