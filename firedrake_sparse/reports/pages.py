"""report.html, and the picture files beside it."""

import base64
import io
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from importlib import resources
from itertools import chain
from pathlib import Path
from typing import Any
from urllib.parse import quote

import jinja2

from ..common.errors import InputError
from ..common.progress import activity
from ..common.text import plain_number
from ..geometry.sizes import BodySize, misfit_of
from ..inputs.settings import flattened
from ..inputs.values import Value
from ..storage.directory import CHECKPOINT, REPORT, SUMMARY, is_sweep
from ..storage.history import COUNTS, Row
from ..storage.snapshot import Snapshot, read_snapshot
from ..storage.summary import Misfit, Verdict
from ..storage.writing import read_json, replacing, write_text
from . import answer
from .figures import Picture, field_pictures, history_pictures, sweep_pictures
from .records import Sweep, read_series, read_sweep, read_tables
from .scene import Scene
from .turnable import turnable_view

_COLUMNS = {
    "level": "level",
    "cells": "cells",
    "ndof": "Ndof",
    "newton_iterations": "Newton steps",
    "objective": "objective",
    "support": "support",
    "control_l1": "‖u‖₁",
    "beta": "β",
    "optimality_gap": "optimality gap",
    "estimator": "estimator",
    "error": "error",
    "effectivity": "effectivity",
    "control_error_estimate": "control error estimate",
    "seconds": "seconds",
}
_FORMATS = dict.fromkeys(COUNTS, ",") | {
    "objective": ".6e",
    "support": ".1%",
    "effectivity": ".2f",
    "seconds": ".2f",
}


@activity("drawing the report")
def write_report(directory: Path, *, snapshot: Snapshot | None = None, pdf: bool = False) -> Path:
    """Draw the run or the sweep in a directory. `snapshot` stands in for a run's checkpoint."""
    notes: list[str] = []
    content, pictures = (
        _sweep(directory, notes) if is_sweep(directory) else _run(directory, snapshot, notes)
    )
    saved = [_save(picture, directory, pdf) for picture in pictures]
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    template = environment.from_string(
        resources.files(__package__).joinpath(REPORT).read_text(encoding="utf-8")
    )
    write_text(
        directory / REPORT,
        template.render(name=directory.resolve().name, pictures=saved, notes=notes, **content),
    )
    return directory / REPORT


def _run(
    directory: Path, snapshot: Snapshot | None, notes: list[str]
) -> tuple[dict[str, Any], Iterable[Picture]]:
    summary = read_json(directory / SUMMARY)
    if snapshot is None and (directory / CHECKPOINT).exists():
        try:
            snapshot = read_snapshot(directory)
        except InputError as error:
            notes.append(f"The fields are not drawn. {error}")
    series = read_series(directory, snapshot.mesh.dim if snapshot else None)
    if not series.rows:
        notes.append("No level has finished.")
    elif snapshot is None and not notes:
        notes.append("The fields are not drawn, because the run has no checkpoint.")
    if summary.get("tolerance_reached") is False:
        notes.append("The tolerance was not reached.")
    if summary.get("stop_reason") == "cell_size":
        notes.append(
            "Refinement could not remove the error at a singular point, so the result may be far off."
        )
    if summary.get("optimum") == "local":
        notes.append("The state equation is nonlinear, so this optimum is a local one.")
    bodies = [BodySize(**body) for body in summary.get("bodies", ())]
    if "warnings" not in summary and (misfit := misfit_of(bodies)):  # Formats 1 and 2 stored none.
        notes.append(f"The {misfit}.")

    tables, scene = read_tables(directory), Scene.stored(snapshot) if snapshot else None
    problem = [(key, _text(value)) for key, value in flattened(tables)]
    if snapshot:
        for kind, groups in (
            ("regions", snapshot.mesh.regions),
            ("boundaries", snapshot.mesh.boundaries),
        ):
            if groups:
                names = dict.fromkeys(group.name or str(group.number) for group in groups)
                problem.append((f"{kind} of the mesh", ", ".join(names)))
    status, columns = summary.get("status"), _present(series.rows)
    unended = "it is still going, or it was killed" if status == "running" else ""
    content = {
        "kind": "Run",
        "verdict": summary.get("verdict"),
        "warnings": [each for each in summary.get("warnings", ()) if each["code"] != "unsettled"],
        "status": status,
        "message": summary.get("message") or unended,
        "answer": _answer(series.rows, summary, tables.get("problem", {}), snapshot, scene)
        if series.rows
        else None,
        "table": {
            "title": "Levels",
            "columns": [_COLUMNS[name] for name in columns],
            "rows": [
                {"cells": [_figure(row, name) for name in columns], "link": None}
                for row in series.rows
            ],
        },
        "lists": {
            "Meshed size, against the geometry's": [
                (
                    f"region {b.region} {b.name}",
                    f"{b.meshed:.6g} of {b.geometry:.6g}: {b.difference:+.3%}",
                )
                for b in bodies
            ],
            "Problem": problem,
            "Software": [*summary.get("versions", {}).items(), ("ranks", summary.get("ranks"))],
        },
    }
    fields: Iterable[Picture] = field_pictures(scene) if scene else ()
    return content, chain(fields, history_pictures(series, summary.get("seconds") or {}))


def _answer(
    rows: Sequence[Row],
    summary: Mapping[str, Any],
    problem: Mapping[str, object],
    snapshot: Snapshot | None,
    scene: Scene | None,
) -> dict[str, object]:
    return {
        "power": answer.power(rows[-1], problem),
        "actuators": answer.actuator_table(snapshot),
        "misfits": answer.misfit_table([Misfit(**each) for each in summary.get("misfits", ())]),
        "extremes": answer.extremes_table(summary),
        "balance": answer.balance_table(summary.get("balance", ())),
        "trust": list(
            answer.trust(
                rows, snapshot, Verdict(**summary["verdict"]) if summary.get("verdict") else None
            )
        ),
        "sensors": answer.sensor_table(snapshot),
        "view": turnable_view(scene) if scene and scene.findings and scene.mesh.dim == 3 else None,
    }


def _sweep(directory: Path, notes: list[str]) -> tuple[dict[str, Any], Iterator[Picture]]:
    sweep = read_sweep(directory)
    last: list[Mapping[str, object]] = [
        case.series.rows[-1] if case.series.rows else {} for case in sweep.cases
    ]
    columns = [
        name for name in _present(last) if name not in ("cells", "newton_iterations", "seconds")
    ]
    rows = [
        {
            "cells": [
                *(_text(case.values[key]) for key in sweep.keys),
                case.status,
                *(_figure(row, n) for n in columns),
            ],
            "link": f"./{quote(case.directory.name)}/{REPORT}"
            if row and (case.directory / REPORT).exists()
            else None,
        }
        for case, row in zip(sweep.cases, last, strict=True)
    ]
    counts = Counter(case.status for case in sweep.cases)
    tables = [dict(flattened(read_tables(case.directory))) for case in sweep.finished[:1]]
    if any("exact.state" in table for table in tables):
        notes.append(
            "The target and the source are derived from [exact], so they may differ between the cases."
        )
    content: dict[str, Any] = {
        "kind": "Sweep",
        "verdict": None,
        "warnings": _warnings_of(sweep),
        "status": "finished" if set(counts) == {"finished"} else "incomplete",
        "message": f"{len(sweep.cases)} case(s): {', '.join(f'{count} {status}' for status, count in counts.items())}",
        "answer": None,
        "table": {
            "title": "Cases",
            "columns": [*sweep.keys, "status", *map(_COLUMNS.get, columns)],
            "rows": rows,
        },
        "lists": {
            "Failures": [
                (case.label, case.message)
                for case in sweep.cases
                if case.status in ("failed", "unreadable")
            ],
            "Problem": [
                (k, "swept" if k in sweep.keys else _text(v))
                for table in tables
                for k, v in table.items()
            ],
        },
    }
    return content, sweep_pictures(sweep, notes)


def _warnings_of(sweep: Sweep) -> list[dict[str, str]]:
    """Each once, with the cases that have it. Those that have not settled stand together."""
    labels: dict[tuple[str, str], list[str]] = {}
    for case in sweep.cases:
        for each in case.warnings:
            message = (
                "The answer has not settled. See each report."
                if each["code"] == "unsettled"
                else each["message"]
            )
            labels.setdefault((each["code"], message), []).append(case.label)
    return [
        {
            "code": code,
            "message": message,
            "cases": "every case" if len(own) == len(sweep.cases) else "; ".join(own),
        }
        for (code, message), own in labels.items()
    ]


def _present(rows: Sequence[Mapping[str, object]]) -> list[str]:
    return [name for name in _COLUMNS if any(row.get(name) is not None for row in rows)]


def _figure(row: Mapping[str, object], name: str) -> str:
    return "" if row.get(name) is None else format(row[name], _FORMATS.get(name, ".3e"))


def _text(value: Value) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_text, value))}]"
    if isinstance(value, bool):
        return str(value).lower()
    return plain_number(value)


def _save(picture: Picture, directory: Path, pdf: bool) -> dict[str, Any]:
    """Write its files, and return what the page needs of it."""
    png, figure, pdf_path = io.BytesIO(), picture.figure, directory / f"{picture.stem}.pdf"
    with warnings.catch_warnings():
        # A name in a script that the font lacks is still whole in the page's tables.
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure.savefig(png, format="png", dpi="figure")
        # An earlier report's PDF must not outlive the results that it shows.
        if pdf or pdf_path.exists():
            with replacing(pdf_path) as file:
                figure.savefig(file, format="pdf")
    with replacing(directory / f"{picture.stem}.png") as file:
        file.write(png.getvalue())
    return {
        "stem": picture.stem,
        "title": picture.title,
        "caption": picture.caption,
        "section": picture.section,
        "wide": figure.get_figwidth() > 7,
        "png": base64.b64encode(png.getvalue()).decode(),
    }
