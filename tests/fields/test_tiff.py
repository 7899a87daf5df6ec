"""TIFF files as instruments and GIS programs write them, and gaps in pictures."""

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps
from reading import FILES, from_file

import firedrake_sparse as fs

# The files in FILES have these three rows of four pixels, from the top left.
RAMP = np.arange(12).reshape(3, 4) / 11


def pixels(path, shape=(3, 4), **keys):
    """The field at the pixels' centres, in rows from the top."""
    rows, columns = np.indices(shape).reshape(2, -1) + 0.5
    return from_file(path, **keys)(np.column_stack([columns / shape[1], 1 - rows / shape[0]])).reshape(shape)


@pytest.mark.parametrize(
    ("name", "keys", "expected"),
    [
        ("big-endian.tif", {}, 20 + 60 * RAMP),
        ("12-bit.tif", {}, RAMP),
        ("planar.tif", {"value": "green"}, RAMP / 2),
        ("turned.tif", {}, np.rot90(RAMP, -1)),
        ("nodata.tif", {"outside": 7}, np.where(RAMP, 20 + 60 * RAMP, 7)),
        ("trns16.png", {"outside": 7}, np.where(RAMP, RAMP, 7)),
    ],
)
def test_files_that_pillow_misreads(name, keys, expected):
    assert pixels(FILES / name, expected.shape, **keys) == pytest.approx(expected, abs=2e-4)


@pytest.mark.parametrize("name", ["nodata.tif", "trns16.png"])
def test_gaps_need_outside(name):
    with pytest.raises(fs.InputError, match="it has gaps"):
        from_file(FILES / name)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_every_orientation_is_as_a_viewer_shows_it(orientation, tmp_path):
    stored = np.uint8(255 * RAMP)
    tifffile.imwrite(tmp_path / "a.tif", stored, extratags=[(274, "H", 1, orientation)])
    viewed = Image.fromarray(stored)
    viewed.getexif()[274] = orientation
    expected = np.asarray(ImageOps.exif_transpose(viewed)) / 255
    assert pixels(tmp_path / "a.tif", expected.shape) == pytest.approx(expected)


@pytest.mark.parametrize("compression", [None, "lzw", "zlib", "packbits", "zstd"])
@pytest.mark.parametrize("dtype", ["i1", ">i2", "u4", "f2", ">f8"])
def test_numbers_are_taken_as_they_are(dtype, compression, tmp_path):
    numbers = np.arange(12).reshape(3, 4) - 5 * (dtype != "u4")
    tifffile.imwrite(tmp_path / "a.tif", numbers.astype(dtype), compression=compression, photometric="minisblack")
    assert pixels(tmp_path / "a.tif") == pytest.approx(numbers)


@pytest.mark.parametrize(
    ("mode", "compression"),
    [
        *((mode, None) for mode in ("1", "L", "LA", "P", "RGB", "RGBA", "CMYK", "YCbCr")),
        ("1", "group4"),
        ("RGB", "jpeg"),
        ("YCbCr", "jpeg"),
    ],
)
def test_every_way_to_store_a_colour(mode, compression, tmp_path):
    picture = Image.fromarray(np.uint8(255 * np.stack([RAMP, RAMP / 2, 0.8 * RAMP], axis=2))).convert(mode)
    picture.save(tmp_path / "a.tif", compression=compression)
    expected = np.asarray(picture.convert("RGB"))[..., 0] / 255
    assert pixels(tmp_path / "a.tif", value="red") == pytest.approx(
        expected, abs=0.1 if compression == "jpeg" else 1e-9
    )


def test_white_may_be_zero(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.uint16(65535 * RAMP), photometric="miniswhite")
    assert pixels(tmp_path / "a.tif") == pytest.approx(1 - RAMP, abs=2e-5)


def test_pages_lie_along_z_and_a_preview_is_not_one(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        file.write(np.zeros((2, 2)), subfiletype=1)
        for level in (10.0, 30.0):
            file.write(np.full((5, 6), level))
    found = from_file(tmp_path / "a.tif", 3)
    assert found(np.array([[0.5, 0.5, 0.25], [0.5, 0.5, 0.5]])) == pytest.approx([10, 20])
    assert "Its previews of a lower resolution are not used." in found.notes


def test_what_is_not_one_field_is_refused(tmp_path):
    tifffile.imwrite(tmp_path / "bands.tif", np.zeros((4, 4, 5)), photometric="minisblack", planarconfig="contig")
    tifffile.imwrite(tmp_path / "stack.tif", np.zeros((2, 2, 5, 5), "f4"), imagej=True)
    for name, cause in {"bands.tif": "5 bands", "stack.tif": "with the axes ZCYX"}.items():
        with pytest.raises(fs.InputError, match=cause):
            from_file(tmp_path / name, 3)


@pytest.mark.parametrize("compression", [None, "lzw"])
def test_a_truncated_stack_is_refused_or_whole(compression, tmp_path):
    stack = np.random.default_rng(0).random((5, 6, 7))
    tifffile.imwrite(tmp_path / "a.tif", stack, compression=compression, metadata=None)
    content = (tmp_path / "a.tif").read_bytes()
    for length in range(0, len(content), 37):
        (tmp_path / "a.tif").write_bytes(content[:length])
        try:
            found = from_file(tmp_path / "a.tif", 3).interpolant
        except fs.InputError:
            continue
        assert (found.count, found.span) == (stack.size, (stack.min(), stack.max()))
