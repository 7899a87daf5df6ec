"""What runs and sweeps print."""

import os
import sys
from typing import TYPE_CHECKING, TextIO

from ..inputs.units import Units, with_unit
from ..storage.history import Row, figure_in
from .startup import world

if TYPE_CHECKING:  # It loads SciPy, which --help has no need of.
    from ..storage.outcomes import Outcome
    from ..storage.readings import Reading

# The columns of the history that a level's line shows if they are filled, and their labels.
_NORM_LABELS = {
    "estimator": "estimator",
    "error": "error",
    "control_error_estimate": "control error",
}


def say(text: object) -> None:
    """Print a line, from rank 0 alone."""
    if world().rank == 0:
        write(text, sys.stdout)


def write(text: object, stream: TextIO) -> None:
    """Print a line to a stream, whose reader may have gone, as `head` does.

    That must neither end the work nor spoil its exit status.
    """
    try:
        print(_encodable(str(text), stream), file=stream, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def _encodable(text: str, stream: TextIO) -> str:
    """Escape what the stream's encoding lacks, as ASCII does the ° and the ² of units."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    try:
        text.encode(encoding, getattr(stream, "errors", None) or "strict")
    except UnicodeEncodeError:
        return text.encode(encoding, "backslashreplace").decode(encoding)
    return text


def level_line(row: Row, forecast_ndof: float | None) -> str:
    """Describe a finished level in one line."""
    parts = [
        f"level {row['level']:2}",
        f"ndof {row['ndof']:9,}",
        f"objective {row['objective']:.6e}",
    ]
    for column, label in _NORM_LABELS.items():
        if row.get(column) is not None:
            parts.append(f"{label} {figure_in(row, column):.3e}")
    parts += [
        f"support {row['support']:6.1%}",
        f"newton {row['newton_iterations']:2}",
        f"{row['seconds']:.1f} s",
    ]
    if forecast_ndof is not None and forecast_ndof > row["ndof"]:
        parts.append(f"forecast {forecast_ndof:.1e} Ndof")
    return "  ".join(parts)


def reading_line(row: Row, reading: "Reading", units: Units) -> str:
    """Describe a simulation's finished level in one line."""
    parts = [
        f"level {row['level']:2}",
        f"ndof {row['ndof']:9,}",
        _range_of_state(reading["lowest"], reading["highest"], units),
        f"estimator {row['estimator']:.3e}",
        f"{row['seconds']:.1f} s",
    ]
    return "  ".join(parts)


def case_line(label: str, row: "Outcome", codes: list[str], units: Units) -> str:
    """Describe a sweep's case in one line. `codes` are those of its warnings."""
    line = f"{label}: {row['status']}"
    if row["status"] == "finished" and "state_lowest" in row:
        state = _range_of_state(row["state_lowest"], row["state_highest"], units)
        line += f", ndof {row['ndof']:,}, {state}"
    elif row["status"] == "finished":
        line += f", ndof {row['ndof']:,}, objective {row['objective']:.6e}"
    if codes:
        line += f", warnings: {', '.join(codes)}"
    return line


def _range_of_state(lowest: object, highest: object, units: Units) -> str:
    return with_unit(f"{units.state_name} {lowest:.6g} to {highest:.6g}", units.of_state)
