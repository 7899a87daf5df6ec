"""The report at the end of a run or a sweep, whose failure must never cost a result."""

import sys
from pathlib import Path

from ..storage.snapshot import Snapshot


def report_or_warn(directory: Path, snapshot: Snapshot | None = None) -> None:
    """Write a directory's report, or print why that failed.

    `snapshot` stands in for the checkpoint of a run that wrote none.
    """
    try:
        from ..reports.pages import write_report

        write_report(directory, snapshot=snapshot)
    except Exception as error:
        print(
            f"firedrake-sparse: the results are saved, but the report failed: {error!r}",
            file=sys.stderr,
        )
