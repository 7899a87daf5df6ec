"""Take over a run's output directory, which may already hold a run."""

from contextlib import ExitStack
from pathlib import Path

from ..common.errors import InputError
from ..geometry.contact import warn_of_stored_contact
from ..inputs.settings import Settings
from ..storage import directory as files
from ..storage.identity import require_same_problem
from ..storage.locking import locked
from ..storage.snapshot import Snapshot, read_snapshot
from ..storage.writing import read_json
from .rereading import require_same_domain


def open_directory(
    stack: ExitStack, out: Path, settings: Settings, resume: bool, overwrite: bool
) -> Snapshot | None:
    """Lock `out` until `stack` is closed, and return the checkpoint to resume from, if any.

    Only rank 0 calls this. It refuses a directory that holds a run of another problem.
    """
    stack.enter_context(locked(out))
    holds_run = files.holds_run(out)
    files.require_room_for_inputs(out, settings, holds_run)
    if not holds_run or overwrite:
        return None
    if not resume:
        raise InputError(
            f"--out: {out} already holds a run. Give --resume, --overwrite, or another directory."
        )
    has_levels = (out / files.CHECKPOINT).exists() or read_json(out / files.SUMMARY)["levels"]
    if not has_levels:
        return None
    snapshot = read_snapshot(out)
    require_same_problem(settings, snapshot)
    if snapshot.progress.get("domain_unchecked"):
        require_same_domain(settings, snapshot.first)
    warn_of_stored_contact(snapshot.first, settings.domain)
    return snapshot
