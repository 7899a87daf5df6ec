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
from .settings import (
    KeyPath,
    Settings,
    absolute_path,
    flattened,
    key_path,
    locate,
    names_a_file,
    read_settings,
)
from .toml import read_toml
from .values import Value

# Every case is read and checked before the first one starts, so their number is limited.
MAX_CASES = 10_000
# A directory's name is cut here, which leaves room in a path on any file system.
_LONGEST_NAME = 80


@dataclass(frozen=True)
class Case:
    """One combination of a sweep's values.

    `name` is that of its directory. It depends on the values alone, so that a grid can grow
    between runs.
    """

    name: str
    values: dict[str, Value]
    settings: Settings


def read_cases(path: Path) -> list[Case]:
    """Return every combination of a sweep file's grid, with the last key changing fastest."""
    file = validated(SweepFile, read_toml(path))
    problem = locate(file.problem, path.parent)
    fixed = dict(flattened(cast(dict[str, Value], file.set)))
    grid = _checked_grid(cast(dict[str, Value], file.grid), fixed)

    cases: dict[str, Case] = {}
    for combination in itertools.product(*grid.values()):
        values = dict(zip(grid, combination, strict=True))
        overrides = _overrides(fixed | values, path.parent)
        try:
            settings = read_settings(problem, overrides.items(), file.command)
        except InputError as error:
            raise InputError(f"case {label(values)}: {error}") from None
        for key in values:
            if key in settings.unused or key.partition(".")[0] in settings.unused:
                raise InputError(f"grid.{key}: belongs to the control, which simulate leaves off.")
        values = _as_read(values, settings)
        name = _directory_name(values)
        if name in cases:
            raise InputError(f"grid: the case {label(values)} comes twice.")
        cases[name] = Case(name, values, settings)
    return list(cases.values())


def label(values: dict[str, Value]) -> str:
    """Describe a case by its values, with each key's table left out."""
    assignments = []
    for key, value in values.items():
        _, _, name = key.partition(".")
        assignments.append(f"{name}={plain_number(value)}")
    return ", ".join(assignments)


def _checked_grid(table: dict[str, Value], fixed: dict[str, Value]) -> dict[str, list[Value]]:
    """Return the list of values of each key in [grid]."""
    grid = {}
    for key, listed in flattened(table):
        if not isinstance(listed, list) or not listed:
            raise InputError(f"grid.{key}: must be a list of one or more values.")
        if key in fixed:
            raise InputError(f"grid.{key}: is in [set] too.")
        grid[key] = listed
    if not grid:
        raise InputError("grid: is empty.")
    count = math.prod(len(listed) for listed in grid.values())
    if count > MAX_CASES:
        raise InputError(f"grid: has {count:,} cases; the limit is {MAX_CASES:,}.")
    return grid


def _overrides(values: dict[str, Value], base: Path) -> dict[KeyPath, Value]:
    """Turn values into overrides of a problem file. A file's name is relative to `base`."""
    overrides = {}
    for key, value in values.items():
        parts = key_path(key)
        if names_a_file(".".join(parts), value):
            value = absolute_path(str(value), base)
        overrides[parts] = value
    return overrides


def _as_read(values: dict[str, Value], settings: Settings) -> dict[str, Value]:
    """Return the values as the problem file has read them, so that "1e-3" and 0.001 are one."""
    read = {key: value for key, value in flattened(settings.tables) if not names_a_file(key, value)}
    return {key: read.get(key, value) for key, value in values.items()}


def _directory_name(values: dict[str, Value]) -> str:
    words = label(values).replace(", ", "_")
    safe = re.sub(r"[^a-z0-9_.=-]", "", words)[:_LONGEST_NAME]
    if safe == words:
        return safe
    # What was dropped may have been all that told two cases apart.
    digest = hashlib.sha256(json.dumps(values).encode()).hexdigest()[:8]
    return f"{safe}_{digest}"
