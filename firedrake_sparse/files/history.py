"""history.csv: a row for each level."""

import csv
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..options import PARTS
from ..text import decode, read_bytes

COUNTS = ("level", "cells", "ndof", "newton_iterations", "krylov_iterations")
COLUMNS = (
    *COUNTS,
    "objective",
    "support",
    "estimator",
    *(f"estimator_{part}" for part in PARTS),
    "error",
    *(f"error_{part}" for part in PARTS),
    "effectivity",
    "control_error_estimate",
    "seconds",
    "cost_misfit",
    "cost_l2",
    "cost_l1",
    "control_l2",
    "control_l1",
)

Row = dict[str, Any]


def read_history(path: Path) -> list[Row]:
    """What does not apply is None."""
    rows = csv.DictReader(decode(read_bytes(path, 10**9)).splitlines())
    try:
        return [
            {name: (int if name in COUNTS else float)(row[name]) if row[name] else None for name in COLUMNS}
            for row in rows
        ]
    except (KeyError, ValueError) as error:
        raise InputError(f"{path}: is not a history as firedrake-sparse writes it ({error!r}).") from None
