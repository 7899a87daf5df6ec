"""What is known of a sweep's cases from their directories: sweep.csv and sweep.json."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from ..common.errors import InputError
from ..inputs.cases import Case
from ..inputs.settings import read_settings
from ..inputs.values import Value
from .directory import MANIFEST, PROBLEM, SUMMARY, TABLE
from .history import ADDED_IN_FORMAT_2, COLUMNS
from .identity import keeps_indicator, same_settings
from .writing import read_json, write_csv, write_json

# A row of sweep.csv.
Outcome = dict[str, Value | None]


def outcome(out: Path, case: Case) -> Outcome:
    """Return the case's row of sweep.csv."""
    summary = _summary_of(out, case)
    columns = list(COLUMNS)
    # A run of format 1 keeps its columns, and so a finished sweep of such runs stays as it is.
    if summary.get("format_version") == 1:
        columns = [name for name in COLUMNS if name not in ADDED_IN_FORMAT_2]
    figures = dict.fromkeys(columns) | (summary.get("last_level") or {})
    return {
        **case.values,
        "status": _status(out, case, summary),
        **figures,
        **_state_figures(summary, case),
        "directory": case.name,
        "message": summary.get("message"),
    }


def _state_figures(summary: dict[str, Any], case: Case) -> Outcome:
    """Return the columns for a simulation's extremes, and for each probe and each limit."""
    problem = case.settings.problem
    figures: Outcome = {}
    if problem.is_simulation:
        for end in ("lowest", "highest"):
            figures[f"state_{end}"] = (
                summary["state"][end]["value"] if summary.get("state") else None
            )
    for name in () if problem.cases else problem.probes:
        # A sweep that moves a probe has that probe's place under its key.
        column = f"probes.{name}.value" if f"probes.{name}" in case.values else f"probes.{name}"
        figures[column] = summary.get("probes", {}).get(name)
    margins = {each["name"]: each for each in summary.get("limits", ())}
    for name in problem.limits:
        for key in ("met", "margin"):
            figures[f"limits.{name}.{key}"] = margins.get(name, {}).get(key)
    if problem.time is not None:
        for key in ("steps", "state_error"):
            # A sweep over the steps has their number under its key already.
            figures[f"time.{key}"] = (summary.get("time") or {}).get(
                key, case.values.get(f"time.{key}")
            )
    cases = {each["name"]: each for each in summary.get("cases", ())}
    for name in problem.cases:
        own = cases.get(name, {})
        figures[f"cases.{name}.control_l1"] = own.get("control_l1")
        worst = [each["worst"] for each in own.get("misfits", ())]
        figures[f"cases.{name}.worst"] = max(worst, default=None)
        for probe in problem.probes:
            figures[f"cases.{name}.probes.{probe}"] = own.get("probes", {}).get(probe)
    return figures


def _summary_of(out: Path, case: Case) -> dict[str, Any]:
    path = out / case.name / SUMMARY
    return read_json(path) if path.exists() else {}


def _status(out: Path, case: Case, summary: dict[str, Any]) -> str:
    """Return "finished", "failed" or "pending". A run finished under other settings is pending."""
    status = summary.get("status")
    if status == "failed":
        return "failed"
    if status == "finished":
        stored = read_settings(out / case.name / PROBLEM)
        if same_settings(stored, case.settings) and keeps_indicator(case.settings, summary):
            return "finished"
    return "pending"


def warning_codes(out: Path, case: Case) -> list[str]:
    """Return the codes of the case's warnings, each once."""
    warnings = _summary_of(out, case).get("warnings", ())
    return list(dict.fromkeys(each["code"] for each in warnings))


def collect(out: Path, cases: list[Case]) -> list[Outcome]:
    """Write sweep.json and then sweep.csv, and return the latter's rows.

    sweep.json marks the directory as a sweep's, and the report reads it.
    """
    rows = [outcome(out, case) for case in cases]
    entries = [
        {"directory": case.name, "values": case.values, "status": row["status"]}
        for case, row in zip(cases, rows, strict=True)
    ]
    manifest = {"keys": list(cases[0].values), "cases": entries}
    stored = {}
    with suppress(InputError):
        stored = read_json(out / MANIFEST)
    # A finished sweep stays in its format, so the release that wrote it still opens it.
    if stored | manifest != stored:
        write_json(out / MANIFEST, manifest)
    widest = max(rows, key=len)
    write_csv(out / TABLE, list(widest), rows)
    return rows
