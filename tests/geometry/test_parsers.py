"""Each mesh format means what its own manual says. What could change the geometry is read, or refused by name."""

import meshio
import numpy as np
import pytest
from meshfiles import bar, gmsh
from other_formats import NUMBERED_TEXT
from support import DATA

from firedrake_sparse.common.errors import InputError
from firedrake_sparse.common.warning import SparseWarning
from firedrake_sparse.geometry.arrays import normals_of, signed_volumes
from firedrake_sparse.geometry.formats.stl import read_stl, volume_of
from firedrake_sparse.geometry.netgen_arrays import from_arrays
from firedrake_sparse.geometry.sources import first_mesh
from firedrake_sparse.geometry.vol import first_mesh_from_vol, to_vol
from firedrake_sparse.inputs.domain import Domain

FILES = DATA / "geometry"
# The rectangle (0, 2) x (0, 1). The faces S1 and S2 of element 1 are its bottom and its right side.
PLATE = "*Node\n1, 0., 0.\n2, 2., 0.\n3, 2., 1.\n4, 0., 1.\n*Element, type=DC2D3\n1, 1, 2, 3\n2, 1, 3, 4\n"
TRIANGLE = "GRID,1,,0.,0.,0.\nGRID,2,,1.,0.,0.\nGRID,3,,0.,1.,0.\nCTRIA3,1,1,1,2,3\n"


@pytest.fixture
def read(tmp_path):
    def read(suffix, content):
        path = tmp_path / f"a{suffix}"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return first_mesh(path).arrays

    return read


def sizes(mesh):
    """The size of the domain, and of each region and boundary that has a name."""
    volumes = np.abs(signed_volumes(mesh.points, mesh.cells))
    areas = np.linalg.norm(normals_of(mesh.points[mesh.facets]), axis=1)
    found = {"domain": volumes.sum()}
    for groups, parts, measures in (
        (mesh.regions, mesh.cell_parts, volumes),
        (mesh.boundaries, mesh.facet_parts, areas),
    ):
        found |= {each.name: measures[np.isin(parts, each.parts)].sum() for each in groups if each.name and each.parts}
    return found


def faults(mesh):
    return {group.name: group.fault for group in mesh.regions if group.fault}


def box(mesh):
    return [*mesh.points.min(axis=0), *mesh.points.max(axis=0)]


def assembly(parts, instances, rest=""):
    """`parts` has each part's cards by its name, and `instances` each instance's part and its placement."""
    text = "".join(f"*Part, name={name}\n{cards}*End Part\n" for name, cards in parts.items())
    text += "*Assembly, name=Whole\n"
    for name, (part, placement) in instances.items():
        text += f"*Instance, name={name}, part={part}\n{placement}\n*End Instance\n"
    return f"{text}{rest}*End Assembly\n"


def bulk(cards):
    return f"BEGIN BULK\n{cards}ENDDATA\n"


@pytest.mark.parametrize(
    ("name", "corners", "named"),
    [
        ("set-scope.inp", [0, 0, 1, 1], {"domain": 1, "Set-1": 0.5, "Part-1-1.Set-1": 1, "Part-1-1": 1}),
        ("blank-field.inp", [0, 5, 1, 6], {"domain": 0.5, "A-1": 0.5}),
        ("orientation.inp", [1, 0, 2, 1], {"domain": 1}),
        ("combine.inp", [1, 0, 2, 1], {"domain": 1, "a": 1, "b": 1, "both": 2}),
        ("spring-set.inp", [1, 0, 2, 1], {"domain": 1}),
        ("grdset.bdf", [10, 0, 11, 1], {"domain": 0.5, "nastran:ref=1": 0.5}),
        ("node-zones.msh", [0, 0, 1, 1], {"domain": 1, "plate": 1, "rim": 4}),
    ],
)
def test_files_are_what_their_formats_say(name, corners, named):
    mesh = first_mesh(FILES / name).arrays
    assert box(mesh) == pytest.approx(corners)
    assert sizes(mesh) == pytest.approx(named)


def test_axisymmetric_elements_are_refused_by_name():
    with pytest.raises(InputError, match="type DCAX3 are axisymmetric"):
        first_mesh(FILES / "axisymmetric.inp")


def test_abaqus_a_name_in_two_parts_needs_its_instance(read):
    parts = {"A": PLATE + "*Elset, elset=Set-1\n1\n*Elset, elset=own\n2\n", "B": PLATE + "*Elset, elset=Set-1\n1, 2\n"}
    instances = {"A-1": ("A", ""), "A-2": ("A", "0., 2."), "B-1": ("B", "0., 4.")}
    mesh = read(".inp", assembly(parts, instances, "*Elset, elset=picked\nA-2.Set-1, Whole.B-1.2\n"))
    qualified = {"A-1.Set-1": 1, "A-2.Set-1": 1, "B-1.Set-1": 2}
    assert sizes(mesh) == pytest.approx({"domain": 6, "own": 2, "picked": 2} | dict.fromkeys(instances, 2) | qualified)
    assert "'A-1.Set-1', 'A-2.Set-1', 'B-1.Set-1'" in faults(mesh)["Set-1"]


def test_abaqus_a_set_is_not_merged_with_an_instance_or_a_parts_surface(read):
    rest = "*Elset, elset=A-1, instance=A-1\n1\n*Nset, nset=side, instance=A-1\n2, 3\n"
    mesh = read(".inp", assembly({"A": PLATE + "*Surface, name=side\n1, S1\n"}, {"A-1": ("A", "")}, rest))
    assert sizes(mesh) == pytest.approx({"domain": 2, "A-1": 1, "side": 1, "A-1.side": 2})


@pytest.mark.parametrize(
    ("placement", "corners"),
    [
        ("3.,,", [3, 0, 5, 1]),
        ("1., 0., 0.\n,,,,,1., 90.", [-1, 1, 0, 3]),
        ("0., 0., 0.\n0., 0., 0., 0., 0., 0., 0.", [0, 0, 2, 1]),
    ],
)
def test_abaqus_instances_are_moved_and_then_turned(placement, corners, read):
    assert box(read(".inp", assembly({"A": PLATE}, {"A-1": ("A", placement)}))) == pytest.approx(corners, abs=1e-12)


@pytest.mark.parametrize(
    "text",
    [
        PLATE.replace("2, 2., 0.", "2, 2.").replace("4, 0., 1.", "4, , 1.,"),
        PLATE.replace("1, 1, 2, 3", "1, 1,\n2, 3"),
        PLATE.replace("*Element, type=DC2D3", "* ELE MENT ,\n TYPE = dc2d3"),
        PLATE.replace("*Node\n", "*Node, system=R\n3, 9., 9.\n"),
        PLATE + "*System\n*Amplitude, name=a, input=table.txt\n*Transform, nset=a, type=C\n0.,0.,0.,0.,0.,1.\n",
        PLATE + "*Node Output\nNT\n*Model Change, type=CONTACT PAIR, remove\na, b\n",
        PLATE + "*Element, type=SPRING2\n3, 1, 2\n*Element, type=B31\n4, 1, 2, 3\n5, 2, 3, 4\n",
    ],
)
def test_abaqus_spellings_and_keywords_that_change_nothing(text, read):
    mesh = read(".inp", text)
    assert mesh.points.tolist() == [[0, 0], [0, 1], [2, 0], [2, 1]]
    assert sizes(mesh) == {"domain": 2}


@pytest.mark.parametrize(
    ("cards", "size"),
    [
        ("*Surface, name=it, combine=INTERSECTION\na, b", 1),
        ("*Surface, name=it, combine=DIFFERENCE\na, b", 2),
        ("*Surface, name=it, combine=UNION\na, b", 5),
        ("*Surface, name=it, type=NODE\n2, 1.\n3, 1.\n*Nset, nset=it\n1", 1),
        ("*Element, type=T2D2, elset=rod\n7, 1, 2\n*Nset, nset=it, elset=rod", 2),
        ("*Elset, elset=it,\ngenerate\n2, 999999999, 2", 1),
        ('*Elset, elset="a, b"\n1\n*Elset, elset=it\n"a, b"', 1),
        ("*Elset, elset=it\n1\n" + "*Elset, elset=it\nit, it\n" * 100, 1),
    ],
    ids=range(8),
)
def test_abaqus_sets(cards, size, read):
    surfaces = "*Surface, name=a\n1, S1\n1, S2\n*Surface, name=b\n1, S2\n2, S2\n"
    assert sizes(read(".inp", f"{PLATE}{surfaces}{cards}\n"))["it"] == pytest.approx(size)


def test_abaqus_surfaces_that_are_not_read_say_why(read):
    mesh = read(".inp", PLATE + "*Surface, name=a, crop\nb\n*Surface, name=c, type=SEGMENTS\nSTART, 0., 0.\n")
    assert "CROP" in faults(mesh)["a"] and "SEGMENTS" in faults(mesh)["c"]


@pytest.mark.parametrize(
    ("cards", "named"),
    [
        ("*Include, input=more.inp", r"\*INCLUDE"),
        ("*Ngen\n1, 4", r"\*NGEN"),
        ("*System\n1., 0., 0.", r"\*SYSTEM"),
        ("*Imperfection\n1, 0.1, 0.", r"\*IMPERFECTION"),
        ("*Model Change, remove\n1", r"\*MODEL CHANGE"),
        ("*Symmetric Model Generation, revolve", r"\*SYMMETRIC MODEL GENERATION"),
        ("*Node, system=C\n5, 1., 90.", "SYSTEM=C"),
        ("*Node, input=nodes.inp", r"\*NODE with INPUT"),
        ("*Node\n5, <width>, 0.", r"\*PARAMETER"),
        ("*Element, type=CGAX3\n3, 1, 2, 4", "CGAX3 are axisymmetric"),
        ("*Element, type=COH3D6\n3, 1, 2, 3, 4, 1, 2", "type COH3D6"),
        ("*Element, type=DC2D3\n3, 1, 2, 3, 4, 1, 2, 4", "element 3 does not have the 3 nodes"),
        ("*Elset, elset=a, instance=B-1\n1", "the instance B-1"),
    ],
)
def test_abaqus_refuses_by_name(cards, named, read):
    with pytest.raises(InputError, match=named):
        read(".inp", f"{PLATE}{cards}\n")


def test_nastran_systems_are_nested_and_may_be_curved(read):
    """System 2 has its origin at (10, 1, 0), and its x axis along the basic y axis. System 3 is spherical."""
    systems = (
        "CORD2R,1,,10.,0.,0.,10.,0.,1.,+A\n+A,11.,0.,0.\nCORD2C,2,1,0.,1.,0.,0.,1.,1.\n,0.,2.,0.\n"
        "CORD2S,3,,0.,0.,0.,0.,0.,1.,1.,0.,0.\n"
    )
    nodes = "GRID,1,0,9.,0.,0.\nGRID,2,,2.,90.,0.\nGRID,3,1,0.,1.,0.\nGRID,4,3,4.,60.,90.\nGRDSET,,2\n"
    mesh = read(".bdf", bulk(systems + nodes + "CTETRA,1,1,1,2,3,4\n"))
    assert mesh.points == pytest.approx(np.array([[0, 12**0.5, 2], [8, 1, 0], [9, 0, 0], [10, 1, 0]]))


@pytest.mark.parametrize(
    "cards",
    [
        TRIANGLE.replace("GRID,2,,1.,0.,0.", "GRID    2               10.-1   .0D+0"),
        TRIANGLE.replace("GRID,3,,0.,1.,0.", f"GRID*   {'3':32}{'0.':16}{'.1+1':16}*G3\n*G3     0."),
        TRIANGLE.replace("GRID,2", "  grid, 2"),
        TRIANGLE + "CONM2,5,1,,2.\nCBUSH,6,1,1,2\nCORD1R,4,1,2,3\nSPC1,1,123,1\n=,*1,==\nPARAM,TITLE,A=B\n",
    ],
)
def test_nastran_spellings_and_cards_that_change_nothing(cards, read):
    assert read(".bdf", bulk(cards)).points.tolist() == [[0, 0], [0, 1], [1, 0]]


def test_nastran_systems_that_are_nowhere_defined_give_a_warning(read):
    with pytest.warns(SparseWarning, match="defines none"):
        assert box(read(".bdf", bulk(TRIANGLE.replace("GRID,2,,", "GRID,2,7,")))) == [0, 0, 1, 1]


@pytest.mark.parametrize(
    ("cards", "named"),
    [
        ("INCLUDE 'more.bdf'", "INCLUDE"),
        ("CTRAX3,2,1,1,2,3", "CTRAX3 cards are axisymmetric"),
        ("CTRIM6,2,1,1,2,3", "CTRIM6"),
        ("BEGIN SUPER=2", "BEGIN SUPER"),
        ("CORD1R,4,1,2,3\nGRDSET,,4", "system 4 is a CORD1R"),
        ("GRDSET,,4", "system 4 is none"),
        ("CORD2R,4,4,0.,0.,0.,0.,0.,1.\n,1.\nGRDSET,,4", "through itself"),
        ("CORD2R,4,,0.,0.,0.,0.,0.,1.\nGRDSET,,4", "one line"),
        ("GRID,4,,1.,1.,0.\n=,*1,,*1.", "GRID cards are replicated"),
        ("GRID,3,,1.,1.,0.", "node 3 is given twice"),
        ("GRID*,4,,1.,1.,*A\nGRID*,5,,2.,1.,*B\n*A,1.\n*B,2.", "not followed by its continuation A"),
    ],
)
def test_nastran_refuses_by_name(cards, named, read):
    with pytest.raises(InputError, match=named):
        read(".bdf", bulk(f"{TRIANGLE}{cards}\n"))


def test_fluent_comments_trees_and_missing_zones(read):
    text = (FILES / "node-zones.msh").read_text()
    assert sizes(read(".msh", '(0 "(12 (8 1 4 1 3))")\n' + text))["plate"] == pytest.approx(1)
    with pytest.raises(InputError, match=r"a cell tree \(section 58\)"):
        read(".msh", text + "(58 (1 1 9 9)(2 2 3))")
    with pytest.raises(InputError, match="cell 4 has faces, but is in no zone"):
        read(".msh", text.replace("(12 (9 1 4", "(12 (9 1 3"))


@pytest.mark.parametrize("zone", ["80000000", "a" * 100])
def test_a_groups_number_must_fit_petscs_labels(zone, read):
    with pytest.raises(InputError, match="number above 2,147,483,647"):
        read(".msh", (FILES / "node-zones.msh").read_text().replace("(13 (4 ", f"(13 ({zone} "))


def test_medit_cells_that_are_not_read_are_refused_by_name(read, tmp_path):
    text = NUMBERED_TEXT["medit"](bar(3), tmp_path).read_text()
    with pytest.raises(InputError, match="section Pentahedra"):
        read(".mesh", text.replace("End", "Pentahedra 1\n1 2 3 4 5 6 1\nEnd"))


def test_a_vtu_file_with_several_steps_is_refused(read, tmp_path):
    text = NUMBERED_TEXT["vtu"](bar(2), tmp_path).read_text()
    with pytest.raises(InputError, match="several time steps"):
        read(".vtu", text.replace("<UnstructuredGrid", '<UnstructuredGrid TimeValues="0 1"'))


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("<Topology ", '<Topology BaseOffset="1" ', 'Topology with BaseOffset="1"'),
        ("<Domain>", '<Domain><include xmlns="http://www.w3.org/2001/XInclude" href="b.xdmf"/>', "include of b.xdmf"),
    ],
)
def test_xdmf_refuses_by_name(old, new, named, read, tmp_path):
    with pytest.raises(InputError, match=named):
        read(".xdmf", NUMBERED_TEXT["xdmf"](bar(2), tmp_path).read_text().replace(old, new))


LEGACY = "# vtk DataFile Version 3.0\n\nASCII\nDATASET {}\nPOINTS 4 float\n0 0 0 2 0 0 2 1 0 0 1 0\n"


def test_vtk_polygonal_data_are_a_domain(read):
    tags = "CELL_DATA 2\nSCALARS part int\nLOOKUP_TABLE default\n1 2\n"
    mesh = read(".vtk", LEGACY.format("POLYDATA") + "POLYGONS 2 8\n3 0 1 2\n3 0 2 3\n" + tags)
    assert sizes(mesh) == {"domain": 2, "part=1": 1, "part=2": 1}


def test_vtk_lz4_pieces_and_ghost_cells(tmp_path):
    """Each of the two pieces has a layer of the other's cells. Their nodes are twins, which `contact` joins."""
    from vtkmodules.vtkFiltersParallel import vtkExtractUnstructuredGridPiece
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader, vtkXMLUnstructuredGridWriter

    whole = bar(3)
    cells = np.vstack([rows for dim, _, rows in whole.blocks if dim == 3])
    meshio.Mesh(whole.points, [("tetra", cells)]).write(tmp_path / "whole.vtu")
    reader = vtkXMLUnstructuredGridReader(file_name=str(tmp_path / "whole.vtu"))
    pieces = vtkExtractUnstructuredGridPiece(input_connection=reader.GetOutputPort())
    writer = vtkXMLUnstructuredGridWriter(file_name=str(tmp_path / "a.vtu"), number_of_pieces=2, ghost_level=1)
    writer.SetInputConnection(pieces.GetOutputPort())
    writer.SetCompressorTypeToLZ4()
    writer.Write()
    assert b"vtkGhostType" in (tmp_path / "a.vtu").read_bytes()
    mesh = first_mesh(tmp_path / "a.vtu", contact="joined").arrays
    assert (len(mesh.points), sizes(mesh)) == (len(whole.points), pytest.approx({"domain": 2}))


@pytest.mark.parametrize(
    ("cells", "named"),
    [
        ("CELLS 2 0\n3 0 1 2\n3 0 2 3\nCELL_TYPES 2\n5 5\n", "its CELLS are not the 2 cells in 0 numbers"),
        ("CELLS 2 8\n3 0 1 2\n3 0 2 3\nCELL_TYPES 2\n5\n", "VTK could not read it"),
        ("CELLS 1 5\n4 0 1 3 2\nCELL_TYPES 1\n6\n", "a triangle strip"),
    ],
)
def test_vtk_files_that_crash_its_reader_or_have_other_cells(cells, named, read):
    with pytest.raises(InputError, match=named):
        read(".vtk", LEGACY.format("UNSTRUCTURED_GRID") + cells)


def test_many_regions_of_a_polygon_have_their_areas():
    """More of them than are cut out one by one. Those of one column touch, and the top row reaches out."""
    rings = {f"r{i}{j}": [[i, j], [i + 0.5, j], [i + 0.5, j + 1], [i, j + 1]] for i in range(4) for j in range(5)}
    mesh = first_mesh(Domain(polygon=[[0, 0], [4, 0], [4, 4.5], [0, 4.5]], regions=rings)).arrays
    found = sizes(mesh)
    assert found["domain"] == pytest.approx(18)
    assert [found[name] for name in rings] == pytest.approx([0.5, 0.5, 0.5, 0.5, 0.25] * 4)


# What follows was found by benchmarks/fuzz_meshes.py, or is of the same kind. NumPy's warnings are failures here.


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        (b"\n1 0.0 0.0 0.0", b"\n1 nan 0.0 0.0", "not finite"),
        (b"\n1 0.0 0.0 0.0", b"\n1 1e308 -1e308 0.0", "coordinate of size 1e.308"),
        (b"\n1 0.0 0.0 0.0", b"\n1.5 0.0 0.0 0.0", "1.5 in place of a whole number"),
        (b"\n1 0.0 0.0 0.0", b"\n2 0.0 0.0 0.0", "node 2 is given twice"),
        (b"$Elements\n6", b"$Elements\n5", "more elements than the 5"),
        (b"$Elements\n", b"$Elements\n0\n$EndElements\n$Elements\n", r"several \$Elements"),
    ],
)
def test_damaged_gmsh_files(old, new, named, read):
    with pytest.raises(InputError, match=named):
        read(".msh", gmsh(bar(2, 1)).replace(old, new))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("x", ["nan", "0", "1e308"])
def test_a_file_of_odd_nodes_alone(x, read):
    with pytest.raises(InputError, match="no triangles"):
        read(".inp", f"*Node\n1, {x}, 0.\n2, -{x}, 0.\n")


def stl(corners, name="a"):
    loops = ("".join("vertex {} {} {}\n".format(*corner) for corner in triangle) for triangle in corners)
    facets = "".join(f"facet normal 0 0 0\nouter loop\n{loop}endloop\nendfacet\n" for loop in loops)
    return f"solid {name}\n{facets}endsolid {name}\n".encode()


TETRAHEDRON = np.vstack([np.zeros(3), np.eye(3)])[[[0, 2, 1], [0, 1, 3], [1, 2, 3], [0, 3, 2]]]


@pytest.mark.filterwarnings("error")
def test_odd_stl_files():
    assert volume_of(read_stl(stl(TETRAHEDRON, name="vertex of a roof" + "\n" * 200_000))) == pytest.approx(1 / 6)
    for corners, named in ((TETRAHEDRON * 1e200, "limit"), (TETRAHEDRON[:, [0, 0, 1]], "none of its triangles")):
        with pytest.raises(InputError, match=named):
            read_stl(stl(corners))


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        (b" 3 2 1 4\n", b" 3 -14 1 4\n", "refers to a node"),
        (b" 3 2 1 4\n", b" 3 2 1 4 5\n", "truncated"),
        (b" 1 1 0 0 3 2 1 4\n", b" 1 -14 0 0 3 2 1 4\n", "table of surfaceelements"),
        (b"\npoints\n6", b"\npoints\n999999999", "table of points"),
    ],
)
def test_damaged_vol_files_never_reach_netgen(old, new, named, read):
    with pytest.raises(InputError, match=named):
        first_mesh_from_vol(to_vol(from_arrays(read(".msh", gmsh(bar(2, 1))))).replace(old, new))


def test_a_vol_file_without_boundary_elements_or_with_words_after_its_end(read):
    vol = to_vol(from_arrays(read(".msh", gmsh(bar(2, 1)))))
    bare = vol[: vol.index(b"edgesegments")] + vol[vol.index(b"points") :]
    assert sizes(first_mesh_from_vol(bare).arrays) == {"domain": 2, "1": 1, "2": 1}
    first_mesh("disc")  # netgen remembers this geometry, and offers it to the next mesh that has none.
    assert not first_mesh_from_vol(vol + b"\nno geometry\n").follows_geometry
