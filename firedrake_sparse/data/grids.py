"""Pictures and NumPy's files, as arrays whose indices run along x, y and z."""

import warnings
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps, ImageSequence

from ..common.errors import InputError, require_choice
from .interpolants import Grid

MAX_PIXELS = 150_000_000
# The weights of red, green and blue. Those of the brightness are ITU-R 601's.
_COLOURS = {"red": (1, 0, 0), "green": (0, 1, 0), "blue": (0, 0, 1), "brightness": (0.299, 0.587, 0.114)}
# Colours that differ by less than this are grey.
_GREY = 0.02
_WHITE_IS_ZERO = (262, 0)


def grid_of(values: np.ndarray, extent: np.ndarray, are_pixels: bool) -> Grid:
    """Pixels fill the extent. Other values lie on its ends, and evenly between them."""
    if not 1 <= values.ndim <= 3 or not np.isfinite(values).any() or np.isinf(values).any():
        raise InputError(f"a grid has finite numbers along up to three axes, and this has the shape {values.shape}.")
    values, extent = np.flip(values, tuple(np.flatnonzero(extent[:, 0] > extent[:, 1]))), np.sort(extent)
    margins = are_pixels * np.ptp(extent, axis=1) / np.maximum(values.shape, 2) / 2
    return Grid(values, list(extent + margins[:, None] * [1, -1]), extent.T)


def read_array(path: Path) -> np.ndarray:
    stored = np.load(path, mmap_mode="r", allow_pickle=False)
    _require_within_limit(stored.size)
    if stored.dtype.kind not in "biuf":
        raise InputError(f"it holds {stored.dtype}, and not real numbers.")
    return np.array(stored, float)


def read_picture(path: Path, colour: str | None) -> np.ndarray:
    """Black is 0 and white is 1, unless it stores real numbers. The pages of a TIFF file lie along z."""
    if colour is not None:
        require_choice("its key value", colour, _COLOURS)
    with warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning):
        try:
            picture = Image.open(path, formats=["PNG", "TIFF"])
        except Image.DecompressionBombError:
            raise InputError(f"it has more pixels than the limit of {MAX_PIXELS:,}.") from None
        with picture:
            pages = getattr(picture, "n_frames", 1) if picture.format == "TIFF" else 1
            _require_within_limit(picture.width * picture.height * pages)
            frames = zip(range(pages), ImageSequence.Iterator(picture), strict=False)
            layers = [_values(_channels(page, path, number), colour)[::-1].T for number, page in frames]
    return layers[0] if pages == 1 else np.stack(layers, axis=2)


def _require_within_limit(count: int) -> None:
    if count > MAX_PIXELS:
        raise InputError(f"it has {count:,} values; the limit is {MAX_PIXELS:,}.")


def _channels(picture: Image.Image, path: Path, page: int) -> np.ndarray:
    """In shape (rows, columns, channels): grey or three colours, and then perhaps the opacity."""
    packing = "".join(str(tile.args) for tile in getattr(picture, "tile", ())[:1])
    if picture.mode in ("RGB", "RGBA") and ";16" in packing:
        return _deep_colours(path, page) / 65535
    if picture.mode.startswith(("I", "F")):
        values = np.array(ImageOps.exif_transpose(picture), float)[..., None]
        values /= 65535 if ";16" in picture.mode and "16S" not in packing else 1
        is_inverted = (
            ";16" in picture.mode and getattr(picture, "tag_v2", {}).get(_WHITE_IS_ZERO[0]) == _WHITE_IS_ZERO[1]
        )
        return 1 - values if is_inverted else values
    mode = ("L" if picture.mode in ("1", "L", "LA") else "RGB") + "A" * picture.has_transparency_data
    return np.atleast_3d(np.asarray(ImageOps.exif_transpose(picture).convert(mode))) / 255


def _deep_colours(path: Path, page: int) -> np.ndarray:
    """Pillow keeps only the upper byte of a 16-bit colour. Told that the bytes are swapped, it keeps the lower."""
    halves = []
    for swapped in (False, True):
        with Image.open(path) as picture:
            picture.seek(page)
            for index, tile in enumerate(picture.tile):
                packing, *rest = (tile.args,) if isinstance(tile.args, str) else tile.args or ()
                if is_grey := packing.startswith("LA"):  # Its four bytes fit into the four channels.
                    packing = "RGBA"
                elif swapped:
                    packing = packing[:-1] + ("L" if packing.endswith("B") else "B")
                picture.tile[index] = tile._replace(args=(packing, *rest) if rest else packing)
            channels = np.array(ImageOps.exif_transpose(picture), float)
            halves.append(channels[..., int(swapped) :: 2] if is_grey else channels)
    return 256 * halves[0] + halves[1]


def _values(channels: np.ndarray, colour: str | None) -> np.ndarray:
    """A transparent pixel is a gap."""
    values = channels[..., 0]
    if channels.shape[2] % 2 == 0:
        channels[channels[..., -1] == 0] = np.nan
    if channels.shape[2] > 2:
        if colour is None and any((np.abs(channels[..., other] - values) > _GREY).any() for other in (1, 2)):
            raise InputError(
                'it is in colours, and not in grey. Give value = "brightness", "red", "green" or "blue". '
                "If the colours stand for a scale, as a thermal camera's do, export the values in grey or as a table."
            )
        values = channels[..., :3] @ _COLOURS[colour or "brightness"]
    return values
