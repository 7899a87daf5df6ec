"""Fields in VTK's and XDMF's files."""

import re

import meshio
import numpy as np
import pytest
import vtkmodules.vtkCommonDataModel as vtk  # noqa: N813
from reading import FILES, SLOPES, from_file, lattice, probes
from scipy.spatial import Delaunay
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersSources import vtkCellTypeSource, vtkPlaneSource
from vtkmodules.vtkIOLegacy import vtkDataSetWriter
from vtkmodules.vtkIOXML import vtkXMLDataSetWriter, vtkXMLUnstructuredGridWriter

import firedrake_sparse as fs
from firedrake_sparse.data.cells import vtk_array, vtk_points

SQUARE = probes(2)


def with_field(dataset):
    points = np.array([dataset.GetPoint(index) for index in range(dataset.GetNumberOfPoints())])
    dataset.GetPointData().Initialize()
    dataset.GetPointData().AddArray(vtk_array(points @ SLOPES, "T"))
    return dataset


def block_of(cell_type):
    """The unit square or cube, with the linear field."""
    maker = vtkCellTypeSource(cell_type=cell_type, blocks_dimensions=(1, 1, 1), cell_order=2, output_precision=1)
    maker.Update()
    return with_field(maker.GetOutput())


def write(dataset, path, writer=None, **settings):
    writer = (writer or (vtkDataSetWriter if path.suffix == ".vtk" else vtkXMLDataSetWriter))(**settings)
    writer.SetInputData(dataset)
    writer.SetFileName(str(path))
    writer.Write()
    return path


def test_a_polygon_gives_a_linear_field():
    assert from_file(FILES / "pentagon.vtu", outside=0)(SQUARE) == pytest.approx(1 + SQUARE @ [2, 3])


def test_structured_points():
    assert from_file(FILES / "structured.vtk", outside=0)(SQUARE) == pytest.approx(1 + SQUARE @ [2, 3])


@pytest.mark.parametrize("name", ["float32.vtu", "float64.vtu"])
def test_points_on_the_boundary_are_found(name):
    places = probes(3) * [0.1, 0.1, 0.01]
    places[::2, 2] = 0.01
    places[::3, 0] = 0.1
    assert from_file(FILES / name, 3, outside=0)(places) == pytest.approx(20 + 1000 * places[:, 0], rel=1e-5)
    assert from_file(FILES / name, 3, outside=0)(np.array([[0.05, 0.05, 0.01001]])) == 0


CELL_TYPES = """TRIANGLE QUAD POLYGON PIXEL QUADRATIC_TRIANGLE QUADRATIC_QUAD LAGRANGE_TRIANGLE LAGRANGE_QUADRILATERAL
TETRA HEXAHEDRON VOXEL WEDGE PYRAMID POLYHEDRON QUADRATIC_TETRA QUADRATIC_HEXAHEDRON TRIQUADRATIC_HEXAHEDRON
QUADRATIC_WEDGE QUADRATIC_PYRAMID LAGRANGE_TETRAHEDRON LAGRANGE_HEXAHEDRON LAGRANGE_WEDGE"""


@pytest.mark.parametrize("name", CELL_TYPES.split())
def test_every_shape_of_cell(name, tmp_path, vtk_in_this_process):
    cell_type = getattr(vtk, f"VTK_{name}")
    dim = vtk.vtkCellTypeUtilities.GetDimension(cell_type)
    found = from_file(write(block_of(cell_type), tmp_path / "a.vtu"), dim, value="T", outside=99)
    # In these, VTK ends its search for a point at 1e-3 of the cell. The field's range is 5.5.
    tolerance = 5.5e-3 if dim == 3 and name.startswith("QUADRATIC") else 1e-5
    assert found(probes(dim)) == pytest.approx(probes(dim) @ SLOPES[:dim], abs=tolerance)
    just_outside = 0.5 + (lattice(dim, 4) - 0.5) * (1 + 2e-7)
    assert found(just_outside) == pytest.approx(just_outside @ SLOPES[:dim], abs=tolerance)


ENCODINGS = {
    "text.vtk": {},
    "binary.vtk": {"file_type": 2},
    "old.vtk": {"file_version": 42},
    "text.vtu": {"data_mode": 0},
    "lz4.vtu": {"compressor_type": 2},
    "lzma.vtu": {"compressor_type": 3, "data_mode": 1},
    "raw.vtu": {"encode_appended_data": False, "byte_order": 0},
    "pieces.vtu": {"writer": vtkXMLUnstructuredGridWriter, "number_of_pieces": 2},
}


@pytest.mark.parametrize("name", ENCODINGS)
def test_every_encoding_and_its_truncation(name, tmp_path, capfd, vtk_in_this_process):
    path = write(block_of(vtk.VTK_TETRA), tmp_path / name, **ENCODINGS[name])
    expected = pytest.approx(probes(3) @ SLOPES, abs=1e-6)
    assert from_file(path, 3, value="T", outside=99)(probes(3)) == expected
    content = path.read_bytes()
    # A text that is cut within its last number is still a sound file.
    for length in range(0, len(content) - 20, len(content) // 40):
        path.write_bytes(content[:length])
        try:
            found = from_file(path, 3, value="T", outside=99)
        except fs.InputError:
            continue
        assert found(probes(3)) == expected  # Only what follows the field was cut off.
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("name", ["structured.vtk", "pentagon.vtu"])
def test_text_as_windows_saves_it(name, encoding, tmp_path):
    (tmp_path / name).write_text((FILES / name).read_text(), encoding, newline="\r\n")
    assert from_file(tmp_path / name)(SQUARE) == pytest.approx(1 + SQUARE @ [2, 3])


def test_a_level_face_as_polydata_serves_a_solid(tmp_path):
    plane = vtkPlaneSource(origin=(0, 0, 1), point1=(1, 0, 1), point2=(0, 1, 1), x_resolution=3)
    plane.Update()
    top = np.column_stack([SQUARE, np.ones(len(SQUARE))])
    found = from_file(write(with_field(plane.GetOutput()), tmp_path / "top.vtk"), 3, outside=99)
    assert found(top) == pytest.approx(top @ SLOPES, abs=1e-6)


@pytest.mark.parametrize("kind", ["image", "turned image", "rectilinear", "curvilinear"])
def test_grids_in_space(kind, tmp_path):
    grid = vtk.vtkImageData(extent=(1, 4, 0, 4, 0, 2), spacing=(1, 0.75, 1.5), origin=(-2, -1, -1))
    if kind == "turned image":
        grid.SetDirectionMatrix(0.96, -0.28, 0, 0.28, 0.96, 0, 0, 0, 1)
    if kind == "rectilinear":
        grid = vtk.vtkRectilinearGrid(dimensions=(3, 2, 4))
        grid.SetXCoordinates(vtk_array(np.array([0, 0.1, 1]), "x"))
        grid.SetYCoordinates(vtk_array(np.array([0, 1.0]), "y"))
        grid.SetZCoordinates(vtk_array(np.array([0, 0.5, 0.6, 1]), "z"))
    if kind == "curvilinear":
        grid = vtk.vtkStructuredGrid(dimensions=(3, 3, 3), points=vtk_points(lattice(3, 3)[:, ::-1] ** 2))
    found = from_file(write(with_field(grid), tmp_path / "a.vtu"), 3, outside=99)
    assert found(probes(3)) == pytest.approx(probes(3) @ SLOPES, abs=1e-6)


def test_points_that_resampling_marks_as_not_valid_are_gaps(tmp_path):
    image = with_field(vtk.vtkImageData(dimensions=(5, 5, 1), spacing=(0.25, 0.25, 1)))
    is_valid = np.arange(25) % 5 <= 2
    vtk_to_numpy(image.GetPointData().GetArray("T"))[~is_valid] = 0
    image.GetPointData().AddArray(vtk_array(np.int8(is_valid), "vtkValidPointMask"))
    path = write(image, tmp_path / "resampled.vtk")
    with pytest.raises(fs.InputError, match="10 of its values are NaN, or marked as not valid"):
        from_file(path)
    assert from_file(path, outside=7)(np.array([[0.4, 0.2], [0.6, 0.2]])) == pytest.approx([0.2, 7])


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("\n4\n\n", "\n9\n\n", "nodes that it does not have"),
        ("\n7\n", "\n10\n", "vtkTetra with 5 nodes"),
        ("\n7\n", "\n42\n", "its polyhedra refer to faces|VTK could not read it"),
    ],
)
def test_cells_that_vtk_would_trust_are_refused(old, new, cause, tmp_path):
    (tmp_path / "a.vtu").write_text((FILES / "pentagon.vtu").read_text().replace(old, new))
    with pytest.raises(fs.InputError, match=cause):
        from_file(tmp_path / "a.vtu")


def test_counts_on_which_vtk_would_crash_are_refused(tmp_path):
    legacy = write(block_of(vtk.VTK_WEDGE), tmp_path / "a.vtk", file_version=42)
    text = legacy.read_text()
    for start in ("CELLS 2 7\n6", "CELLS 7 14\n6", "CELLS 2 14\n99"):
        legacy.write_text(text.replace("CELLS 2 14\n6", start))
        with pytest.raises(fs.InputError, match="its CELLS are not the . cells in .* that their heading announces"):
            from_file(legacy, 3)
    (tmp_path / "a.vtu").write_text((FILES / "pentagon.vtu").read_text().replace('Components="3"', 'Components="-1"'))
    with pytest.raises(fs.InputError, match="one of its counts is negative"):
        from_file(tmp_path / "a.vtu")


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (b"CELLS 2 14\n\0", b"CELLS 2 14\n\1", "its CELLS are not the 2 cells in 14 numbers"),
        (b"CELLS 2 14", b"CELLS 7 14", "its CELLS are not the 7 cells in 14 numbers"),
        (b"POINTS 8", b"POINTS 2000000000", "VTK could not read it"),
        (b"CELL_TYPES 2\n\0\0\0\r", b"CELL_TYPES 2\n\0\0\0*", "2 types for them"),
    ],
)
def test_a_damaged_binary_file_is_refused(old, new, cause, tmp_path, capfd):
    path = write(block_of(vtk.VTK_WEDGE), tmp_path / "a.vtk", file_type=2, file_version=42)
    assert old in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(old, new))
    with pytest.raises(fs.InputError, match=cause):
        from_file(path, 3)
    assert capfd.readouterr() == ("", "")


def test_a_file_on_which_vtk_crashes_is_refused(tmp_path):
    """A polyhedron announces 800 million faces, which VTK goes on to read."""
    path = write(block_of(vtk.VTK_POLYHEDRON), tmp_path / "a.vtk", file_type=2, file_version=42)
    start = b"CELLS 1 32\n\0\0\0\x1f"
    path.write_bytes(path.read_bytes().replace(start + b"\0", start + b"\x30"))
    with pytest.raises(fs.InputError, match="VTK could not read it"):
        from_file(path, 3)


@pytest.mark.parametrize("version", [42, 51])
def test_an_old_and_a_new_binary_file_with_mixed_cells(version, tmp_path):
    points = np.array([[0, 0, 0], [0.5, 0, 0], [1, 0, 0], [1, 1, 0], [0.5, 1, 0], [0, 1, 0]])
    cells = [("quad", [[0, 1, 4, 5]]), ("triangle", [[1, 2, 3], [1, 3, 4]])]
    mesh = meshio.Mesh(points, cells, {"T": points @ SLOPES, "tag": np.arange(6, dtype=np.int32)})
    meshio.write(tmp_path / "a.vtk", mesh, f"vtk{version}" if version == 42 else "vtk")
    assert from_file(tmp_path / "a.vtk", outside=99)(SQUARE) == pytest.approx(SQUARE @ SLOPES[:2], abs=1e-6)


def test_the_time_of_a_vtk_file(tmp_path):
    grid = block_of(vtk.VTK_QUAD)
    with pytest.raises(fs.InputError, match="no time steps"):
        from_file(write(grid, tmp_path / "a.vtu"), value="T", time=1)
    writer = vtkXMLUnstructuredGridWriter(file_name=str(tmp_path / "steps.vtu"), number_of_time_steps=2)
    writer.SetInputData(grid)
    writer.Start()
    for time in (0.5, 60):
        grid.GetPointData().AddArray(vtk_array(np.full(4, 2.0 * time), "T"))
        writer.WriteNextTime(time)
    writer.Stop()
    with pytest.raises(fs.InputError, match="several time steps"):
        from_file(tmp_path / "steps.vtu", value="T")
    grid.GetFieldData().AddArray(vtk_array(np.array([60.0]), "TimeValue"))
    assert from_file(write(grid, tmp_path / "a.vtu"), value="T", time=60)(SQUARE) == pytest.approx(120)
    with pytest.raises(fs.InputError, match="no step at the time 30. Its steps are at 60"):
        from_file(tmp_path / "a.vtu", value="T", time=30)


def test_time_chooses_a_step_of_a_series():
    with pytest.raises(fs.InputError, match="2 time steps, at 0, 100. Choose one with time"):
        from_file(FILES / "series.xdmf")
    with pytest.raises(fs.InputError, match="no step at the time 50. Its steps are at 0, 100"):
        from_file(FILES / "series.xdmf", time=50)
    assert from_file(FILES / "series.xdmf", time=0)(SQUARE) == pytest.approx(293)
    last = from_file(FILES / "series.xdmf", time=100)
    assert last(SQUARE) == pytest.approx(300 + SQUARE @ [10, 20])
    assert last.notes == (
        "The values are the array T, at the nodes.",
        "It is taken at the time 100, which is step 2 of 2.",
    )


def test_the_pieces_of_a_spatial_collection_are_joined():
    assert from_file(FILES / "spatial.xdmf", outside=0)(SQUARE) == pytest.approx(300 + SQUARE @ [10, 20])


def test_a_series_whose_steps_share_a_mesh_in_hdf5(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    points = lattice(2, 3)
    with meshio.xdmf.TimeSeriesWriter("run.xdmf") as writer:
        writer.write_points_cells(points, [("triangle", Delaunay(points).simplices)])
        for time in (0.1, 0.2, 0.1 + 0.2):
            writer.write_data(time, point_data={"T": time * points[:, 0], "u": time * points})
    assert from_file(tmp_path / "run.xdmf", value="T", time=0.3)(SQUARE) == pytest.approx(0.3 * SQUARE[:, 0])
    assert from_file(tmp_path / "run.xdmf", value="u_y", time=0.2)(SQUARE) == pytest.approx(0.2 * SQUARE[:, 1])


SERIES = (FILES / "series.xdmf").read_text()
MESH = re.search(r"<Topology.*?</Geometry>", SERIES, re.DOTALL)[0]


def second_mesh_as(text):
    before, _, after = SERIES.rpartition(MESH)
    return before + text + after


def times_as(text):
    return re.sub("<Time .*", "", SERIES).replace('"Temporal">', f'"Temporal">{text}')


DIALECTS = {
    "a pointer by name": second_mesh_as(
        "<xi:include xpointer=\"xpointer(//Grid[@Name='TimeSeries_T']/Grid[1]/*[self::Topology or self::Geometry])\"/>"
    ),
    "pointers by position": second_mesh_as(
        '<xi:include xpointer="element(/1/1/1/1/1)"/><xi:include xpointer="element(/1/1/1/1/2)"/>'
    ),
    "references": second_mesh_as(
        '<Topology Reference="/Xdmf/Domain/Grid/Grid[1]/Topology"/>'
        '<Geometry GeometryType="XY"><DataItem Reference="XML">//Geometry/DataItem</DataItem></Geometry>'
    ),
    "a list of times": times_as('<Time TimeType="List"><DataItem Dimensions="2">0 100</DataItem></Time>'),
    "even times": times_as('<Time TimeType="HyperSlab"><DataItem Dimensions="3">50 50 2</DataItem></Time>'),
    "pieces in a step": re.sub(
        "<Time Value=.100.*?</Grid>",
        lambda _: (
            '<Time Value="50"/></Grid>'
            + re.search("<Grid.*</Grid>", (FILES / "spatial.xdmf").read_text(), re.DOTALL)[0].replace(
                '"Spatial">', '"Spatial"><Time Value="100"/>'
            )
        ),
        SERIES,
        flags=re.DOTALL,
    ),
}


@pytest.mark.parametrize("name", DIALECTS)
def test_the_ways_to_write_a_series(name, tmp_path):
    (tmp_path / "a.xdmf").write_text(DIALECTS[name])
    assert from_file(tmp_path / "a.xdmf", time=100, outside=0)(SQUARE) == pytest.approx(300 + SQUARE @ [10, 20])


FAULTS = {
    "several grids have the array T": SERIES.replace('Value="0"', 'Value="100"'),
    "round in a circle": second_mesh_as('<Topology Name="a" Reference="//Topology[@Name=\'a\']"/>'),
    "which it does not have": second_mesh_as('<Topology Reference="/Xdmf/Domain/Topology"/>'),
    "includes mesh.xml": second_mesh_as('<xi:include href="mesh.xml"/>'),
    "no list of as many times": times_as('<Time TimeType="List"><DataItem Dimensions="1">100</DataItem></Time>'),
    "nodes that it does not have": SERIES.replace("2 0 4<", "2 0 5<"),
    "cells refer to nodes": SERIES.replace("2 0 4<", "2 0 inf<").replace('"UInt"', '"Float"'),
    "one of its times is nan": SERIES.replace('Value="0"', 'Value="nan"'),
}


@pytest.mark.parametrize("cause", FAULTS)
def test_faults_in_a_series(cause, tmp_path):
    (tmp_path / "a.xdmf").write_text(FAULTS[cause])
    with pytest.raises(fs.InputError, match=cause):
        from_file(tmp_path / "a.xdmf", time=100)
