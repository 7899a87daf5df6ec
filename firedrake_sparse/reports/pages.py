"""Write report.html, and the picture files beside it."""

import base64
import io
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from ..common.progress import activity
from ..storage.directory import REPORT, is_sweep
from ..storage.snapshot import Snapshot
from ..storage.writing import replacing, write_text
from .figures import Picture
from .run_page import run_page
from .stacking import has_pieces, stacked
from .sweep_page import sweep_page
from .templates import render

# A figure that is wider than this many inches takes both columns of the page.
_COLUMN_INCHES = 7
# One that is wider than this cannot be read on a phone, where its panels are stacked.
_PHONE_INCHES = 5.8


@activity("drawing the report")
def write_report(directory: Path, *, snapshot: Snapshot | None = None, pdf: bool = False) -> Path:
    """Draw the run or the sweep in a directory. `snapshot` stands in for a run's checkpoint."""
    page = sweep_page(directory) if is_sweep(directory) else run_page(directory, snapshot)
    pictures = [_save(picture, directory, pdf) for picture in page.pictures]
    html = render(REPORT, name=directory.resolve().name, page=page, pictures=pictures)
    write_text(directory / REPORT, html)
    return directory / REPORT


def _save(picture: Picture, directory: Path, pdf: bool) -> dict[str, Any]:
    """Write a picture's files, and return what the page needs of it."""
    png = io.BytesIO()
    pdf_path = directory / f"{picture.stem}.pdf"
    with warnings.catch_warnings():
        # A name in a script that the font lacks is still whole in the page's tables.
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        picture.figure.savefig(png, format="png", dpi="figure")
        for_phones = _stacked_png(picture.figure, png)
        # An earlier report's PDF must not outlive the results that it shows.
        if (pdf or pdf_path.exists()) and not picture.case:
            with replacing(pdf_path) as file:
                picture.figure.savefig(file, format="pdf")
    if not picture.case:
        with replacing(directory / f"{picture.stem}.png") as file:
            file.write(png.getvalue())
    return {
        "stem": picture.stem,
        "title": picture.title,
        "caption": picture.caption,
        "section": picture.section,
        "case": picture.case,
        "wide": picture.figure.get_figwidth() > _COLUMN_INCHES,
        "png": base64.b64encode(png.getvalue()).decode(),
        "stacked": base64.b64encode(for_phones).decode(),
    }


def _stacked_png(figure: Figure, png: io.BytesIO) -> bytes:
    """Return a wide figure's panels as a narrow picture. Any other figure has none."""
    if figure.get_figwidth() <= _PHONE_INCHES or not has_pieces(figure):
        return b""
    pixels = stacked(figure, np.asarray(Image.open(png).convert("RGB")))
    narrow = io.BytesIO()
    Image.fromarray(pixels).save(narrow, "png", compress_level=3)
    return narrow.getvalue()
