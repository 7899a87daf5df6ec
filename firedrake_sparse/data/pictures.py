"""PNG and TIFF files, as arrays whose indices run along x, y and z."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from logging.handlers import BufferingHandler
from pathlib import Path

import imagecodecs
import numpy as np
import tifffile
from PIL import ExifTags, Image
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from ..common.errors import InputError, require_choice
from .grids import MAX_PIXELS, require_within_limit

# The weights of red, green and blue. Those of the brightness are ITU-R 601's.
_COLOURS = {
    "red": (1, 0, 0),
    "green": (0, 1, 0),
    "blue": (0, 0, 1),
    "brightness": (0.299, 0.587, 0.114),
}
# Colours that differ by less than this are grey.
_GREY = 0.02
_PNG_SIGNATURE = b"\x89PNG"
# In these of TIFF's orientations, the stored rows are the picture's columns.
_TRANSPOSED = (5, 6, 7, 8)
# By orientation, the axes that then run backwards.
_BACKWARD_AXES = {2: (1,), 3: (0, 1), 4: (0,), 6: (1,), 7: (0, 1), 8: (0,)}
# Whole numbers without a sign are shades from black to white if they have at most so many bits.
_DEEPEST_SHADES = 16
# How many samples of a pixel give its colour, in each way to store one.
_COLOUR_SAMPLES = {
    PHOTOMETRIC.MINISBLACK: 1,
    PHOTOMETRIC.MINISWHITE: 1,
    PHOTOMETRIC.PALETTE: 1,
    PHOTOMETRIC.RGB: 3,
    PHOTOMETRIC.YCBCR: 3,
    PHOTOMETRIC.SEPARATED: 4,
}


def read_picture(path: Path, colour: str | None) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return a picture's values, and notes on how it was read.

    Black is 0 and white is 1, unless the file stores real numbers, signed ones, or more than 16
    bits. The pages of a TIFF file lie along z, and a gap is NaN.
    """
    if colour is not None:
        require_choice("its key value", colour, _COLOURS)
    with path.open("rb") as file:
        is_png = file.read(len(_PNG_SIGNATURE)) == _PNG_SIGNATURE
    notes: list[str] = []
    pages = [_png_page(path, notes)] if is_png else _tiff_pages(path, notes)
    # A picture's rows run from the top down.
    layers = [_values(page, colour)[::-1].T for page in pages]
    if len({layer.shape for layer in layers}) > 1:
        raise InputError("its pages differ in size, so they cannot lie along z.")
    values = layers[0] if len(layers) == 1 else np.stack(layers, axis=2)
    size = f"It has {' × '.join(map(str, values.shape))} pixels."
    return values, (size, *dict.fromkeys(notes))


def _values(channels: np.ndarray, colour: str | None) -> np.ndarray:
    """Return one number for each pixel.

    `channels` has the shape (rows, columns, 1) for grey, and (rows, columns, 3) for colours.
    """
    if channels.shape[2] == 1:
        return channels[..., 0]
    if colour is None and (np.abs(channels[..., 1:] - channels[..., :1]) > _GREY).any():
        raise InputError(
            "it is in colours, and not in grey. "
            'Give value = "brightness", "red", "green" or "blue". If the colours stand for a '
            "scale, as a thermal camera's do, export the values in grey or as a table."
        )
    return channels @ _COLOURS[colour or "brightness"]


def _upright(channels: np.ndarray, orientation: int, notes: list[str]) -> np.ndarray:
    """Turn stored rows and columns into those that a viewer shows.

    Like a viewer, it ignores an unknown orientation.
    """
    is_transposed = orientation in _TRANSPOSED
    backwards = _BACKWARD_AXES.get(orientation, ())
    if is_transposed or backwards:
        notes.append(f"It is turned or mirrored, as its orientation {orientation} says.")
    return np.flip(channels.swapaxes(0, 1) if is_transposed else channels, backwards)


def _png_page(path: Path, notes: list[str]) -> np.ndarray:
    """Return a PNG file's channels, upright.

    Pillow reads the size and the orientation. libpng reads the pixels, since Pillow keeps only 8
    bits of a colour.
    """
    with warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning):
        try:
            picture = Image.open(path, formats=["PNG"])
        except Image.DecompressionBombError:
            raise InputError(f"it has more pixels than the limit of {MAX_PIXELS:,}.") from None
    with picture:
        require_within_limit(picture.width * picture.height)
        orientation = picture.getexif().get(ExifTags.Base.Orientation, 1)
    # libpng remarks on colour profiles, which do not change the values.
    with _logged("imagecodecs"):
        stored = np.atleast_3d(imagecodecs.png_decode(path.read_bytes()))
    channels = stored / np.iinfo(stored.dtype).max
    has_opacity = channels.shape[2] % 2 == 0
    if has_opacity:
        channels = channels[..., :-1]
        channels[stored[..., -1] == 0] = np.nan
    return _upright(channels, orientation, notes)


@contextmanager
def _logged(library: str) -> Iterator[list[logging.LogRecord]]:
    """Collect what a library logs, which Python would otherwise print."""
    handler = BufferingHandler(capacity=MAX_PIXELS)
    logging.getLogger(library).addHandler(handler)
    try:
        yield handler.buffer
    finally:
        logging.getLogger(library).removeHandler(handler)


def _tiff_pages(path: Path, notes: list[str]) -> list[np.ndarray]:
    """Return the channels of each of a TIFF file's layers, without its masks and previews."""
    with _logged("tifffile") as records, tifffile.TiffFile(path) as file:
        stored = [page.aspage() for page in file.pages]
        masks = [page for page in stored if page.is_mask and not page.is_reduced]
        pages = [page for page in stored if not page.is_mask and not page.is_reduced]
        pages = pages or stored[:1]
        if not pages:
            raise InputError("it has no picture. It may be truncated.")
        if len(pages) + len(masks) < len(stored):
            notes.append("Its previews of a lower resolution are not used.")
        sizes = [page.imagewidth * page.imagelength * page.imagedepth for page in pages]
        require_within_limit(sum(sizes))
        _require_one_stack(file, len(pages))
        is_masked = np.any([mask.asarray() == 0 for mask in masks], axis=0)
        layers = [layer for page in pages for layer in _tiff_layers(page, is_masked, notes)]
    # tifffile goes on without the pages and the strips that it cannot find.
    for record in records:
        if record.levelno >= logging.ERROR:
            raise InputError(f"it is damaged ({record.getMessage():.200}). It may be truncated.")
    return layers


def _require_one_stack(file: tifffile.TiffFile, page_count: int) -> None:
    """Refuse pages that run along several axes, such as ImageJ's channels, depths and times."""
    series = file.series[0]
    stacked = [
        size
        for axis, size in zip(series.axes, series.shape, strict=True)
        if axis not in "YXS" and size > 1
    ]
    if len(stacked) > 1 or series.is_truncated:
        raise InputError(
            f"its {page_count} pages hold an array of the shape {series.shape}, "
            f"with the axes {series.axes}. Save one page for each depth."
        )


def _tiff_layers(
    page: tifffile.TiffPage, is_masked: np.ndarray, notes: list[str]
) -> Iterator[np.ndarray]:
    """Yield the channels of each of a page's layers in depth, upright."""
    has_numbers = page.dtype is not None and page.dtype.kind in "biuf"
    if page.photometric not in _COLOUR_SAMPLES or not has_numbers:
        kind = getattr(page.photometric, "name", page.photometric)
        raise InputError(
            f"its pixels are {kind}, of the type {page.dtype}. Save it in grey or as RGB."
        )
    # The samples of a pixel are on the first axis or on the last, and the other has the length 1.
    stored = np.moveaxis(page.asarray(squeeze=False), 0, -1)
    stored = stored.reshape(*stored.shape[:3], -1)
    colour_count = _COLOUR_SAMPLES[PHOTOMETRIC(page.photometric)]
    extras = list(page.extrasamples)
    if colour_count == 1 and stored.shape[3] > 1 and not any(extras[:1]):
        raise InputError(
            f"it has {stored.shape[3]} bands, which are not colours. Save the one that is meant."
        )
    channels = _tiff_channels(page, stored[..., :colour_count], notes)
    is_gap = np.broadcast_to(is_masked, stored.shape[:3]).copy()
    if stored.shape[3] > colour_count and extras[:1] != [EXTRASAMPLE.UNSPECIFIED]:
        opacity = _shades(page, stored[..., colour_count : colour_count + 1])
        is_gap |= opacity[..., 0] == 0
        if extras[:1] == [EXTRASAMPLE.ASSOCALPHA]:
            # The colours have been multiplied by the opacity.
            channels /= np.where(opacity > 0, opacity, 1)
    no_data = page.tags.valueof("GDAL_NODATA")
    if no_data is not None:
        with np.errstate(over="ignore"):
            is_gap |= (stored[..., :colour_count] == float(no_data.replace(",", "."))).all(axis=3)
        notes.append(f"Pixels of {no_data.strip()} are gaps, as the file says.")
    channels[is_gap] = np.nan
    for layer in channels:
        yield _upright(layer, int(page.tags.valueof("Orientation", 1)), notes)


def _has_shades(page: tifffile.TiffPage, samples: np.ndarray) -> bool:
    """Whether the samples stand for shades from black to white, and not for themselves."""
    return samples.dtype.kind in "bu" and np.max(page.bitspersample) <= _DEEPEST_SHADES


def _shades(page: tifffile.TiffPage, samples: np.ndarray) -> np.ndarray:
    """Return shades as numbers from 0 to 1, and other samples as they are."""
    if not _has_shades(page, samples):
        return samples.astype(float)
    # tifffile stretches colours of unequal depths, as in RGB 565, to fill their type.
    bits = 8 * samples.itemsize if isinstance(page.bitspersample, tuple) else page.bitspersample
    return samples / (2**bits - 1)


def _palette(colormap: np.ndarray) -> np.ndarray:
    """Return a row of three shades for each index.

    TIFF asks for 16 bits, and some programs fill only one of the two bytes.
    """
    if colormap.max() < 256:
        return colormap.T / 255
    if not (colormap % 256).any():
        return colormap.T / (255 * 256)
    return colormap.T / 65535


def _tiff_channels(page: tifffile.TiffPage, samples: np.ndarray, notes: list[str]) -> np.ndarray:
    """Return grey, or red, green and blue, from the samples that give the pixels' colours."""
    if page.photometric == PHOTOMETRIC.PALETTE:
        assert page.colormap is not None
        return _palette(page.colormap)[samples[..., 0].astype(int)]
    channels = _shades(page, samples)
    if not _has_shades(page, samples):
        notes.append(f"It stores numbers of the type {samples.dtype}, which are taken as they are.")
    elif page.photometric == PHOTOMETRIC.MINISWHITE:
        return 1 - channels
    if page.photometric == PHOTOMETRIC.SEPARATED:
        return (1 - channels[..., :3]) * (1 - channels[..., 3:])
    # The decoder of JPEG has already turned YCbCr into red, green and blue.
    is_jpeg = page.compression in (COMPRESSION.JPEG, COMPRESSION.OJPEG)
    if page.photometric == PHOTOMETRIC.YCBCR and not is_jpeg:
        layers = [
            Image.frombytes("YCbCr", layer.shape[1::-1], layer.tobytes()).convert("RGB")
            for layer in samples
        ]
        return np.array(layers) / 255
    return channels
