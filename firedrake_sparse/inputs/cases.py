"""A sweep file as its cases."""

import hashlib
import itertools
import json
import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import cast

from ..common.errors import InputError
from ..common.text import plain_number
from .schema import SweepFile, validated
from .settings import Settings, flattened, key_path, locate, names_a_file, read_settings
from .toml import read_toml
from .values import Value

MAX_CASES = 10_000


@dataclass(frozen=True)
class Case:
    """`name` is its directory's. It depends on the values alone, so a grid can grow between runs."""

    name: str
    values: dict[str, Value]
    settings: Settings


def read_cases(path: Path) -> list[Case]:
    """Every combination of the grid's values, with the last key changing fastest."""
    file = validated(SweepFile, read_toml(path))
    problem, fixed = (
        locate(file.problem, path.parent),
        dict(flattened(cast(dict[str, Value], file.set))),
    )
    grid: dict[str, list[Value]] = {}
    for key, listed in flattened(cast(dict[str, Value], file.grid)):
        if not isinstance(listed, list) or not listed:
            raise InputError(f"grid.{key}: must be a list of one or more values.")
        if key in fixed:
            raise InputError(f"grid.{key}: is in [set] too.")
        grid[key] = listed
    if not grid:
        raise InputError("grid: is empty.")
    if (count := math.prod(map(len, grid.values()))) > MAX_CASES:
        raise InputError(f"grid: has {count:,} cases; the limit is {MAX_CASES:,}.")

    cases: dict[str, Case] = {}
    for combination in itertools.product(*grid.values()):
        values = dict(zip(grid, combination, strict=True))
        overrides = {key_path(key): value for key, value in (fixed | values).items()}
        for parts, named in overrides.items():
            if names_a_file(".".join(parts), named):
                overrides[parts] = str((path.parent / Path(str(named)).expanduser()).absolute())
        try:
            settings = read_settings(problem, overrides.items())
        except InputError as error:
            raise InputError(f"case {label(values)}: {error}") from None
        # As the problem file reads them, so that "1e-3" and 0.001 are one case.
        resolved = {
            key: value for key, value in flattened(settings.tables) if not names_a_file(key, value)
        }
        values = {key: resolved.get(key, value) for key, value in values.items()}
        if (name := _directory_name(values)) in cases:
            raise InputError(f"grid: the case {label(values)} comes twice.")
        cases[name] = Case(name, values, settings)
    return list(cases.values())


def label(values: dict[str, Value]) -> str:
    return ", ".join(
        f"{key.partition('.')[2]}={plain_number(value)}" for key, value in values.items()
    )


def _directory_name(values: dict[str, Value]) -> str:
    words = label(values).replace(", ", "_")
    safe = re.sub(r"[^a-z0-9_.=-]", "", words)[:80]
    return (
        safe
        if safe == words
        else f"{safe}_{hashlib.sha256(json.dumps(values).encode()).hexdigest()[:8]}"
    )
