"""Fuzz one of our parsers with atheris. Only InputError may come out, within a cap on time and on memory.

    pip install --target /tmp/atheris atheris
    PYTHONPATH=/tmp/atheris scripts/with-env python3 benchmarks/fuzz_meshes.py gmsh /tmp/fuzz --seconds 600

The first input that fails in each place is kept in the folder, with its traceback. The exit status is then 1.
"""

import argparse
import os
import random
import re
import resource
import signal
import sys
import tempfile
import time
import traceback
import warnings
import zlib
from pathlib import Path

import atheris
from netgen import meshing

TESTS = Path(__file__).parents[1] / "tests"
sys.path.insert(0, str(TESTS))

with atheris.instrument_imports(include=["firedrake_sparse"], enable_loader_override=False):
    import meshfiles
    import other_formats

    from firedrake_sparse.common.errors import InputError
    from firedrake_sparse.common.text import decode
    from firedrake_sparse.geometry import finishing, netgen_arrays, readers, vol
    from firedrake_sparse.geometry.formats import stl, vol_tables
    from firedrake_sparse.geometry.soundness import MeshSurface
    from firedrake_sparse.geometry.sources import first_mesh
    from firedrake_sparse.inputs import expressions
    from firedrake_sparse.inputs.domain import Domain

MAX_CPU_SECONDS = 5
MAX_NEW_BYTES = 2**30
MAX_INPUT_BYTES = 8192
# One input in so many is also tried with a piece repeated to this length, which shows work that grows like a square.
STRETCH_ONE_IN = 200
STRETCHED_BYTES = 200_000

SUFFIXES = {
    "gmsh": ".msh",
    "fluent": ".msh",
    "abaqus": ".inp",
    "nastran": ".bdf",
    "medit": ".mesh",
    "xdmf": ".xdmf",
    "stl": ".stl",
    "vol": ".vol",
    "expression": ".txt",
}
EXTREMES = (
    b"0 -1 1 2 3 4 999999999 4294967296 9223372036854775807 7fffffff 1e308 1e150 1e-150 1e-320 nan inf .5".split()
)
FORMULAS = [
    "2 * sin(pi * x)^2 - a / (1 + lambda)",
    "where((x > 0.5) & (y <= 1e-3), max(x, y, 3), -µ)",
    "not 0 < z < 1 or atan2(1, 2) ** 007 == abs(e) and ln(1_0) != .5",
]


class TooSlow(BaseException):
    """No parser's `except Exception` may catch it."""


def seeds(parser, folder):
    """Small sound files, for the fuzzer to start from."""
    if parser == "expression":
        yield from (formula.encode() for formula in FORMULAS)
        return
    writers = other_formats.NAMED | other_formats.NUMBERED_TEXT
    for dim in (2, 3):
        bar = meshfiles.bar(dim, 1)
        if parser in writers:
            yield writers[parser](bar, folder).read_bytes()
        if parser == "gmsh":
            yield from (meshfiles.gmsh(bar, version, binary) for version in ("2.2", "4.1") for binary in (False, True))
        if parser == "xdmf":
            yield other_formats.xdmf_with_a_grid_for_each_kind_of_tag(bar, folder).read_bytes()
        if parser == "vol":
            yield vol.to_vol(netgen_arrays.from_arrays(first_mesh(writers["gmsh"](bar, folder)).arrays))
    if parser == "stl":
        cube = first_mesh("unit-cube", 1).arrays
        corners = cube.points[MeshSurface(cube).facets]
        yield from stl_files(corners, MeshSurface(cube).normals)
    for path in sorted((TESTS / "data").rglob(f"*{SUFFIXES[parser]}")):
        content = path.read_bytes()
        if len(content) <= MAX_INPUT_BYTES and content.startswith(b"(") == (parser == "fluent"):
            yield content


def stl_files(corners, outward):
    """The binary file and the text file of a closed surface."""
    turned = (stl.normals_of(corners) * outward).sum(axis=1) < 0
    corners[turned] = corners[turned, ::-1]
    yield stl.binary_stl(corners)
    loops = ("".join("vertex {} {} {}\n".format(*corner) for corner in triangle) for triangle in corners)
    facets = "".join(f"facet normal 0 0 0\nouter loop\n{loop}endloop\nendfacet\n" for loop in loops)
    yield f"solid a\n{facets}endsolid a\n".encode()


def read(parser, content, folder):
    path = folder / f"input{SUFFIXES[parser]}"
    if parser == "expression":
        numbers = {"a": 2.0, "lambda": -1.0, "µ": 0.0}
        formula = expressions.parse(content.decode(errors="replace"), "key", tuple(numbers))
        if expressions.names_in(formula) <= numbers.keys():
            expressions.value_of(formula, numbers)
    elif parser == "stl":
        stl.read_stl(content)
    elif parser == "vol":
        content = (decode(content).rstrip("\n") + "\n").encode()  # As `readers` hands it on.
        vol_tables.require_sound_tables(content)  # This only saves a fork: the reader checks again.
        path.write_bytes(content)
        if netgen_survives(path):
            finishing.placed(finishing.true_to_geometry(vol.first_mesh_from_vol(content)), None, None)
    else:
        path.write_bytes(content)
        readers.read_mesh(Domain(file=path))


def netgen_survives(path):
    """A run lets netgen load a .vol file in another process first. Forking does the same, many times faster."""
    child = os.fork()
    if child:
        return os.waitpid(child, 0)[1] == 0
    try:
        os.closerange(1, 3)
        for number in (signal.SIGPROF, signal.SIGSEGV, signal.SIGABRT, signal.SIGBUS, signal.SIGFPE):
            signal.signal(number, signal.SIG_DFL)
        signal.setitimer(signal.ITIMER_PROF, 0.1)
        meshing.Mesh().Load(str(path))
        os._exit(0)
    finally:
        os._exit(1)


def mutate(content, max_size, seed):
    """Half of the changes keep the file's words and lines whole, so that more inputs get past the first checks."""
    choose = random.Random(seed)
    pieces = re.split(rb"([^\w.+-]+)", content) if choose.random() < 0.7 else content.splitlines(keepends=True)
    if choose.random() < 0.5 or not pieces:
        return atheris.Mutate(content, max_size)
    place = choose.randrange(len(pieces))
    pieces[place] = choose.choice([b"", choose.choice(EXTREMES), choose.choice(pieces), pieces[place] * 2])
    return b"".join(pieces)[:max_size]


def stretched(content):
    choose = random.Random(content)
    place = choose.randrange(len(content))
    piece = content[place : place + choose.choice([1, 1, 2, 8, 40])]
    return content[:place] + piece * (STRETCHED_BYTES // len(piece)) + content[place:]


def failure_of(parser, content, folder):
    """What came out that should not have, or None."""
    signal.setitimer(signal.ITIMER_PROF, MAX_CPU_SECONDS)
    try:
        read(parser, content, folder)
    except InputError as error:
        cause = error
        while cause and not isinstance(cause, MemoryError):
            cause = cause.__context__
        # Python's own parser reports deep nesting as a MemoryError.
        return None if parser == "expression" else cause
    except (Exception, TooSlow) as error:
        return error
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    return None


def set_caps():
    def stop(*_):
        raise TooSlow

    signal.signal(signal.SIGPROF, stop)
    in_use = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (in_use + MAX_NEW_BYTES,) * 2)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    warnings.simplefilter("ignore")
    warnings.simplefilter("error", RuntimeWarning)


def fuzz(parser, results, seconds, folder):
    corpus = results / "corpus"
    corpus.mkdir(parents=True, exist_ok=True)
    for number, content in enumerate(seeds(parser, folder)):
        (corpus / f"seed-{number}").write_bytes(content)
    failures = set()
    executions = 0
    began = time.monotonic()
    cpu_before = sum(os.times()[:4])

    def keep(error, content):
        frames = [frame for frame in traceback.extract_tb(error.__traceback__) if "firedrake_sparse" in frame.filename]
        name = f"{type(error).__name__}-{Path(frames[-1].filename).stem}-{frames[-1].lineno}"
        if name not in failures:
            failures.add(name)
            (results / f"{name}{SUFFIXES[parser]}").write_bytes(content)
            (results / f"{name}.log").write_text("".join(traceback.format_exception(error)))

    def try_one(content):
        nonlocal executions
        stretch = content and zlib.crc32(content) % STRETCH_ONE_IN == 0
        for each in (content, stretched(content)) if stretch else (content,):
            executions += 1
            error = failure_of(parser, each, folder)
            if error:
                keep(error, each)
        wall = time.monotonic() - began
        if wall > seconds:  # libFuzzer never returns, so the run ends here.
            cpu = sum(os.times()[:4]) - cpu_before
            print(
                f"{parser}: {wall:.0f} s, {cpu:.0f} s of CPU, {executions:,} executions, failures: {sorted(failures)}"
            )
            sys.stdout.flush()
            os._exit(bool(failures))

    set_caps()
    flags = [f"-max_len={MAX_INPUT_BYTES}", f"-artifact_prefix={results}/", "-timeout=300"]
    atheris.Setup([sys.argv[0], str(corpus), *flags], try_one, custom_mutator=mutate)
    atheris.Fuzz()


if __name__ == "__main__":
    command = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    command.add_argument("parser", choices=SUFFIXES)
    command.add_argument("folder", type=Path)
    command.add_argument("--seconds", type=float, default=600)
    given = command.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        fuzz(given.parser, given.folder / given.parser, given.seconds, Path(scratch))
