"""What runs and sweeps print."""

import os
import sys
from typing import TYPE_CHECKING, TextIO

from ..storage.history import Row, figure_in
from .startup import world

if TYPE_CHECKING:  # It loads SciPy, which --help has no need of.
    from ..storage.outcomes import Outcome


def say(text: object) -> None:
    """From rank 0."""
    if world().rank == 0:
        write(text, sys.stdout)


def write(text: object, stream: TextIO) -> None:
    """A reader that has gone, as `head` does, must not end the work, nor spoil its exit status."""
    try:
        print(text, file=stream, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def level_line(row: Row, forecast_ndof: float | None) -> str:
    parts = [
        f"level {row['level']:2}",
        f"ndof {row['ndof']:9,}",
        f"objective {row['objective']:.6e}",
    ]
    norms = {"estimator": "estimator", "error": "error", "control error": "control_error_estimate"}
    parts += [
        f"{label} {figure_in(row, name):.3e}"
        for label, name in norms.items()
        if row.get(name) is not None
    ]
    parts += [
        f"support {row['support']:6.1%}",
        f"newton {row['newton_iterations']:2}",
        f"{row['seconds']:.1f} s",
    ]
    if forecast_ndof is not None and forecast_ndof > row["ndof"]:
        parts.append(f"forecast {forecast_ndof:.1e} Ndof")
    return "  ".join(parts)


def case_line(label: str, row: "Outcome", codes: list[str]) -> str:
    figures = (
        f", ndof {row['ndof']:,}, objective {row['objective']:.6e}"
        if row["status"] == "finished"
        else ""
    )
    return f"{label}: {row['status']}{figures}" + (
        f", warnings: {', '.join(codes)}" if codes else ""
    )
