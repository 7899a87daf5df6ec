"""What is known of a sweep's cases from their directories: sweep.csv and sweep.json."""

from contextlib import suppress
from pathlib import Path

from ..common.errors import InputError
from ..inputs.cases import Case
from ..inputs.settings import read_settings
from ..inputs.values import Value
from .directory import MANIFEST, PROBLEM, SUMMARY, TABLE
from .history import COLUMNS, LATER
from .identity import keeps_indicator, same_settings
from .writing import read_json, write_csv, write_json

# A row of sweep.csv.
Outcome = dict[str, Value | None]


def outcome(out: Path, case: Case) -> Outcome:
    """The case's row of sweep.csv. A run that finished under other settings is pending."""
    directory = out / case.name
    summary = read_json(directory / SUMMARY) if (directory / SUMMARY).exists() else {}
    status = summary.get("status")
    if status == "finished" and not (
        same_settings(read_settings(directory / PROBLEM), case.settings)
        and keeps_indicator(case.settings, summary)
    ):
        status = None
    status = status if status in ("finished", "failed") else "pending"
    # A run of format 1 keeps its columns, and so a finished sweep of such runs stays as it is.
    columns = [name for name in COLUMNS if name not in LATER or summary.get("format_version") != 1]
    figures = dict.fromkeys(columns) | (summary.get("last_level") or {})
    return {
        **case.values,
        "status": status,
        **figures,
        "directory": case.name,
        "message": summary.get("message"),
    }


def warning_codes(out: Path, case: Case) -> list[str]:
    path = out / case.name / SUMMARY
    warnings = read_json(path).get("warnings", ()) if path.exists() else ()
    return list(dict.fromkeys(each["code"] for each in warnings))


def collect(out: Path, cases: list[Case]) -> list[Outcome]:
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
    widest = max(rows, key=len)
    write_csv(out / TABLE, list(widest), rows)
    return rows
