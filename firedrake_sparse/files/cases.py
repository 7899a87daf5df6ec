"""A sweep file as its cases, and what is known of each from its directory."""

import hashlib
import itertools
import json
import math
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..text import plain_number
from .directory import MANIFEST, PROBLEM, SUMMARY, TABLE
from .history import COLUMNS, Row
from .identity import keeps_indicator, same_settings
from .schema import SweepFile, validated
from .settings import Settings, flattened, key_path, locate, read_settings
from .storage import read_json, write_csv, write_json
from .toml import read_toml

MAX_CASES = 10_000


@dataclass(frozen=True)
class Case:
    """`name` is its directory's. It depends on the values alone, so a grid can grow between runs."""

    name: str
    values: dict[str, Any]
    settings: Settings


def read_cases(path: Path) -> list[Case]:
    """Every combination of the grid's values, with the last key changing fastest."""
    file = validated(SweepFile, read_toml(path))
    problem, fixed, grid = locate(file.problem, path.parent), dict(flattened(file.set)), dict(flattened(file.grid))
    if not grid:
        raise InputError("grid: is empty.")
    for key, values in grid.items():
        if not isinstance(values, list) or not values:
            raise InputError(f"grid.{key}: must be a list of one or more values.")
        if key in fixed:
            raise InputError(f"grid.{key}: is in [set] too.")
    if (count := math.prod(map(len, grid.values()))) > MAX_CASES:
        raise InputError(f"grid: has {count:,} cases; the limit is {MAX_CASES:,}.")

    cases: dict[str, Case] = {}
    for combination in itertools.product(*grid.values()):
        values = dict(zip(grid, combination, strict=True))
        overrides = {key_path(key): value for key, value in (fixed | values).items()}
        if isinstance(overrides.get(("domain", "file")), str):
            overrides["domain", "file"] = str((path.parent / overrides["domain", "file"]).absolute())
        try:
            settings = read_settings(problem, overrides.items())
        except InputError as error:
            raise InputError(f"case {label(values)}: {error}") from None
        # As the problem file reads them, so that "1e-3" and 0.001 are one case.
        resolved = dict(flattened(settings.tables)) | {"domain.file": values.get("domain.file")}
        values = {key: resolved.get(key, value) for key, value in values.items()}
        if (name := _directory_name(values)) in cases:
            raise InputError(f"grid: the case {label(values)} comes twice.")
        cases[name] = Case(name, values, settings)
    return list(cases.values())


def label(values: dict[str, Any]) -> str:
    return ", ".join(f"{key.partition('.')[2]}={plain_number(value)}" for key, value in values.items())


def _directory_name(values: dict[str, Any]) -> str:
    words = label(values).replace(", ", "_")
    safe = re.sub(r"[^a-z0-9_.=-]", "", words)[:80]
    return safe if safe == words else f"{safe}_{hashlib.sha256(json.dumps(values).encode()).hexdigest()[:8]}"


def outcome(out: Path, case: Case) -> Row:
    """The case's row of sweep.csv. A run that finished under other settings is pending."""
    directory = out / case.name
    summary = read_json(directory / SUMMARY) if (directory / SUMMARY).exists() else {}
    status = summary.get("status")
    if status == "finished" and not (
        same_settings(read_settings(directory / PROBLEM), case.settings) and keeps_indicator(case.settings, summary)
    ):
        status = None
    status = status if status in ("finished", "failed") else "pending"
    figures = dict.fromkeys(COLUMNS) | (summary.get("last_level") or {})
    return {**case.values, "status": status, **figures, "directory": case.name, "message": summary.get("message")}


def collect(out: Path, cases: list[Case]) -> list[Row]:
    """Write sweep.json, which marks the directory as a sweep's and which the report reads, and then sweep.csv."""
    rows = [outcome(out, case) for case in cases]
    entries = [
        {"directory": case.name, "values": case.values, "status": row["status"]}
        for case, row in zip(cases, rows, strict=True)
    ]
    manifest, stored = {"keys": list(cases[0].values), "cases": entries}, {}
    with suppress(InputError):
        stored = read_json(out / MANIFEST)
    # A finished sweep stays in its format, so the release that wrote it still opens it.
    if stored | manifest != stored:
        write_json(out / MANIFEST, manifest)
    write_csv(out / TABLE, list(rows[0]), rows)
    return rows
