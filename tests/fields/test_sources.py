"""Points, meshes and grids, as functions."""

import struct
import zlib

import meshio
import numpy as np
import pytest
from PIL import Image
from reading import SLOPES, lattice, source

import firedrake_sparse as fs

RANDOM = np.random.default_rng(1)


@pytest.mark.parametrize(("dim", "size"), [(2, 1e-6), (3, 1e4)])
@pytest.mark.parametrize("layout", ["scattered", "grid", "grid with a gap"])
def test_points_reproduce_a_linear_field_and_do_not_overshoot(layout, dim, size):
    points = {
        "scattered": np.concatenate([lattice(dim, 2), RANDOM.random((200, dim))]),
        "grid": RANDOM.permutation(lattice(dim, 5) ** 2),
        "grid with a gap": np.delete(lattice(dim, 5), 7, axis=0),
    }[layout]
    probes = np.concatenate([RANDOM.random((500, dim)), lattice(dim, 4)])
    linear = source(fs.Field(points=size * points, values=points @ SLOPES[:dim]), dim, size)
    assert linear(size * probes) == pytest.approx(probes @ SLOPES[:dim], abs=1e-8)
    step = source(fs.Field(points=size * points, values=points[:, 0] > 0.4), dim, size)(size * probes)
    assert step.min() > -1e-8 and step.max() < 1 + 1e-8


def test_points_along_a_side_are_interpolated_along_it():
    field = fs.Field(points=[[0, 0], [0, 1], [0, 0.25]], values=[1, 3, 1.5])
    assert source(field)(np.array([[0, 0.5], [1e-3, 0.75]])) == pytest.approx([2, 2.5])


@pytest.mark.parametrize(("outside", "expected"), [("nearest", 1), (-7, -7)])
def test_the_value_outside(outside, expected):
    field = fs.Field(points=[[0, 0], [0.5, 0], [0, 0.5]], values=[0, 1, 2], outside=outside)
    assert source(field)(np.array([[0.1, 0.1], [1, 0.2]])) == pytest.approx([0.6, expected])


@pytest.mark.parametrize("suffix", [".vtu", ".vtk", ".xdmf"])
def test_a_field_on_a_mesh_keeps_its_notch_and_its_cells(suffix, tmp_path):
    points = lattice(2, 3)
    cells = [("quad", np.array([[0, 3, 4, 1], [3, 6, 7, 4], [1, 4, 5, 2]]))]
    arrays = {"point_data": {"T": points @ SLOPES[:2]}, "cell_data": {"k": [np.array([5.0, 6.0, 7.0])]}}
    meshio.write(path := tmp_path / f"other{suffix}", meshio.Mesh(np.pad(points, [(0, 0), (0, 1)]), cells, **arrays))
    probes = np.array([[0.2, 0.1], [0.9, 0.3], [0.3, 0.6], [0.6, 0.6]])
    assert source(fs.Field(path, value="T", outside=9))(probes) == pytest.approx([0.1, 0.9, -1.2, 9])
    assert source(fs.Field(path, value="k", outside=9))(probes) == pytest.approx([5, 6, 7, 9])
    with pytest.raises(fs.InputError, match="several could be the value: T, k"):
        source(fs.Field(path))


# Bright at the top right, in steps that 8 bits would lose.
GREY = np.array([[30001, 65535], [0, 258]], np.uint16)
CENTRES = np.array([[0.25, 0.75], [0.75, 0.75], [0.25, 0.25], [0.75, 0.25]])


def deep_png(path, channels):
    """Pillow writes no 16-bit colours."""
    pixels = np.stack([GREY] * (3 if channels > 2 else 1) + [GREY | 65535] * (channels % 2 == 0), axis=2)
    head = struct.pack(">IIBBBBB", 2, 2, 16, {2: 4, 3: 2, 4: 6}[channels], 0, 0, 0)
    body = zlib.compress(b"".join(b"\0" + row.astype(">u2").tobytes() for row in pixels))
    chunks = (b"IHDR" + head, b"IDAT" + body, b"IEND")
    packed = (struct.pack(">I", len(each) - 4) + each + struct.pack(">I", zlib.crc32(each)) for each in chunks)
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(packed))


def turned(path):
    exif = Image.Exif()
    exif[274] = 3
    Image.fromarray(GREY[::-1, ::-1]).save(path, exif=exif)


PICTURES = {
    "16.png": lambda path: Image.fromarray(GREY).save(path),
    "16.tif": lambda path: Image.fromarray(GREY).save(path, compression="tiff_lzw"),
    "real.tif": lambda path: Image.fromarray(np.float32(GREY / 65535)).save(path),
    "turned.png": turned,
    **{f"deep{count}.png": lambda path, count=count: deep_png(path, count) for count in (2, 3, 4)},
    **{
        f"8{mode}.png": lambda path, mode=mode: Image.fromarray(np.uint8(GREY >> 8)).convert(mode).save(path)
        for mode in ("L", "LA", "P", "RGB", "RGBA")
    },
}


@pytest.mark.parametrize("name", PICTURES)
def test_a_picture_is_the_right_way_up_and_keeps_its_bits(name, tmp_path):
    PICTURES[name](tmp_path / name)
    found = source(fs.Field(tmp_path / name, range=[20, 80]))(CENTRES)
    assert found == pytest.approx(20 + 60 * (GREY.ravel() / 65535), abs=60 / 255 if name[0] == "8" else 1e-5)


def test_an_array_is_indexed_by_x_y_and_z_and_ends_on_its_extent(tmp_path):
    np.save(tmp_path / "a.npy", (lattice(3, 3) @ SLOPES).reshape(3, 3, 3))
    probes, field = RANDOM.random((9, 3)), fs.Field(tmp_path / "a.npy", extent=[[0, 2], [1, 0], [0, 1]])
    assert source(field, 3)(probes) == pytest.approx((probes * [0.5, -1, 1] + [0, 1, 0]) @ SLOPES)


def test_pictures_that_say_no_number_are_refused(tmp_path):
    Image.new("RGB", (2, 2), (255, 0, 0)).save(red := tmp_path / "red.png")
    Image.new("RGBA", (2, 2)).save(clear := tmp_path / "clear.png")
    Image.new("1", (13000, 13000)).save(huge := tmp_path / "huge.png")
    (cut := tmp_path / "cut.png").write_bytes(red.read_bytes()[:45])
    np.save(pickled := tmp_path / "pickled.npy", np.array([{}]))
    causes = {red: "in colours", clear: "gaps", huge: "limit is 150,000,000", cut: "truncated", pickled: "not be read"}
    for path, cause in causes.items():
        with pytest.raises(fs.InputError, match=cause):
            source(fs.Field(path))
    assert source(fs.Field(red, value="brightness"))(CENTRES) == pytest.approx(0.299)
