"""Write a `meshfiles.Mesh` in the other programs' formats. Each writer returns the file's path."""

from itertools import combinations

import h5py
import meshio
import numpy as np
from meshfiles import gmsh

KINDS = {1: "line", 2: "triangle", 3: "tetra"}


def dim_of(mesh):
    return max(dim for dim, _, _ in mesh.blocks)


def of_dim(mesh, wanted):
    """The rows, and each one's number."""
    blocks = [(rows, np.full(len(rows), number, "i4")) for dim, (number,), rows in mesh.blocks if dim == wanted]
    return tuple(map(np.concatenate, zip(*blocks, strict=True)))


def through_meshio(suffix, array="part", **keywords):
    def write(mesh, folder):
        dims = dim_of(mesh) - 1, dim_of(mesh)
        rows, numbers = zip(*(of_dim(mesh, dim) for dim in dims), strict=True)
        cells = [(KINDS[dim], own) for dim, own in zip(dims, rows, strict=True)]
        meshio.Mesh(mesh.points, cells, cell_data={array: list(numbers)}).write(folder / f"a{suffix}", **keywords)
        return folder / f"a{suffix}"

    return write


def text(suffix):
    def decorate(lines):
        def write(mesh, folder):
            (folder / f"a{suffix}").write_text("\n".join(lines(mesh)) + "\n")
            return folder / f"a{suffix}"

        return write

    return decorate


def joined(values, separator=", "):
    return separator.join(map(str, values))


@text(".msh")
def gmsh_text(mesh):
    return gmsh(mesh, "4.1").decode().splitlines()


@text(".inp")
def abaqus(mesh):
    """A part that its instance moves into place. One side is a surface, and the other a set of nodes."""
    dim = dim_of(mesh)
    cells, regions = of_dim(mesh, dim)
    yield from ("*Heading", "** A comment", "*Part, name=Bar", "*Node")
    yield from (joined([k, *point[:dim]]) for k, point in enumerate((mesh.points - [4, 0, 0]).tolist(), 1))
    yield f"*Element, type=DC{dim}D{dim + 1}"
    yield from (joined([k, *row]) for k, row in enumerate(cells + 1, 1))
    for number in (1, 2):
        members = np.flatnonzero(regions == number) + 1
        yield from (f"*Elset, elset={mesh.names[dim, number]}, generate", joined([members[0], members[-1], 1]))
    yield from ("*End Part", "*Assembly, name=A", "*Instance, name=Bar-1, part=Bar", "4., 0., 0.", "*End Instance")
    facets, sides = of_dim(mesh, dim - 1)
    yield from ("*Nset, nset=outlet, instance=Bar-1", joined(np.unique(facets[sides == 6]) + 1))
    yield "*Surface, type=ELEMENT, name=inlet"
    faces = [[0, 1], [1, 2], [2, 0]] if dim == 2 else [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]]
    for face, corners in enumerate(faces, 1):
        yield from (f"Bar-1.{k + 1}, S{face}" for k in np.flatnonzero((mesh.points[cells[:, corners], 0] == 0).all(1)))
    yield "*End Assembly"


@text(".bdf")
def nastran(mesh):
    yield from ("SOL 153", "CEND", "TITLE = A BAR", "BEGIN BULK", "$ A comment")
    yield from (joined(["GRID", k, "", *point], ",") for k, point in enumerate(mesh.points.tolist(), 1))
    rows = [(dim, number, row) for dim, (number,), rows in mesh.blocks for row in rows + 1]
    for k, (dim, number, row) in enumerate(rows, 1):
        yield "".join(f"{word:<8}" for word in [("CROD", "CTRIA3", "CTETRA")[dim - 1], k, number, *row])
    yield "ENDDATA"


@text(".msh")
def fluent(mesh):
    """As Fluent's own meshers write it: a cell is known only through its faces."""
    dim, count = dim_of(mesh), len(mesh.points)
    cells, regions = of_dim(mesh, dim)
    neighbours = {}
    for k, cell in enumerate(cells.tolist(), 1):
        for face in combinations(sorted(cell), dim):
            neighbours.setdefault(face, []).append(k)
    tagged = {tuple(sorted(row)): number for row, number in zip(*of_dim(mesh, dim - 1), strict=True)}
    zones = {}
    for face, sides in neighbours.items():
        zones.setdefault(tagged.get(face, 7 + len(sides)), []).append([*np.add(face, 1), *sides, 0][: dim + 2])
    yield from ('(0 "A bar")', f"(2 {dim})", f"(10 (0 1 {count:x} 0 {dim}))", f"(10 (3 1 {count:x} 1 {dim})(")
    yield from (*(joined(point[:dim], " ") for point in mesh.points.tolist()), "))")
    for number in (1, 2):
        members = np.flatnonzero(regions == number) + 1
        yield f"(12 ({number} {members[0]:x} {members[-1]:x} 1 {dim - 1}))"
    first = 1
    for zone, rows in zones.items():
        yield f"(13 ({zone:x} {first:x} {first + len(rows) - 1:x} {2 if zone == 9 else 3} {dim})("
        yield from (*(" ".join(f"{value:x}" for value in row) for row in rows), "))")
        first += len(rows)
    yield from (f"(45 ({n} {'solid' if d == dim else 'wall'} {name})())" for (d, n), name in mesh.names.items())


@text(".xdmf")
def _grids(mesh):
    yield '<?xml version="1.0"?><Xdmf Version="3.0" xmlns:xi="http://www.w3.org/2001/XInclude"><Domain>'
    for name, dim in (("mesh", dim_of(mesh)), ("cells", dim_of(mesh)), ("facets", dim_of(mesh) - 1)):
        count, kind = len(of_dim(mesh, dim)[0]), ("PolyLine", "Triangle", "Tetrahedron")[dim - 1]
        yield f'<Grid Name="{name}">'
        yield f'<Topology TopologyType="{kind}" NumberOfElements="{count}" NodesPerElement="{dim + 1}">'
        yield f'<DataItem Dimensions="{count} {dim + 1}" NumberType="Int" Format="HDF">a.h5:/rows{dim}'
        yield "</DataItem></Topology>"
        if name == "mesh":
            yield f'<Geometry GeometryType="XYZ"><DataItem Dimensions="{len(mesh.points)} 3" Format="HDF">a.h5:/points'
            yield "</DataItem></Geometry></Grid>"
        else:
            yield '<xi:include xpointer="xpointer(/Xdmf/Domain/Grid/Geometry)"/>'
            yield f'<Attribute Name="{name}" Center="Cell">'
            yield f'<DataItem Dimensions="{count} 1" Format="HDF">a.h5:/tags{dim}</DataItem></Attribute></Grid>'
    yield "</Domain></Xdmf>"


def xdmf_with_a_grid_for_each_kind_of_tag(mesh, folder):
    with h5py.File(folder / "a.h5", "w") as file:
        file["points"] = mesh.points
        for dim in (dim_of(mesh), dim_of(mesh) - 1):
            rows, numbers = of_dim(mesh, dim)
            file[f"rows{dim}"], file[f"tags{dim}"] = rows, numbers[:, None]
    return _grids(mesh, folder)


# The formats that hold names, and those that hold only numbers.
NAMED = {"gmsh": gmsh_text, "abaqus": abaqus, "fluent": fluent}
NUMBERED_TEXT = {
    "nastran": nastran,
    "medit": through_meshio(".mesh"),
    "vtk": through_meshio(".vtk", binary=False),
    "vtk 4.2": through_meshio(".vtk", binary=False, file_format="vtk42"),
    "vtu": through_meshio(".vtu", binary=False),
    "xdmf": through_meshio(".xdmf", data_format="XML"),
}
NUMBERED_BINARY = {
    "medit binary": through_meshio(".meshb"),
    "vtk binary": through_meshio(".vtk"),
    "vtu binary": through_meshio(".vtu"),
    "xdmf with hdf5": through_meshio(".xdmf"),
    "xdmf with grids": xdmf_with_a_grid_for_each_kind_of_tag,
}
