"""Prints sizes on three levels of meshes that users make with netgen and ngsPETSc, or the refusal."""

import json
import warnings

import firedrake as fd
from netgen import occ

import firedrake_sparse as fs

warnings.simplefilter("ignore")


def round_mesh(dim, radius=1):
    shape = occ.WorkPlane().Circle(radius).Face() if dim == 2 else occ.Sphere((0, 0, 0), radius)
    shape.name = "core"
    (shape.edges if dim == 2 else shape.faces).name = "rim"
    return occ.OCCGeometry(shape, dim=dim).GenerateMesh(maxh=0.5 * radius)


def everywhere(mesh):
    return fd.Function(fd.FunctionSpace(mesh, "DG", 0)).assign(1)


def size(mesh):
    return fd.assemble(1 * fd.dx(domain=mesh))


def sizes(domain, **keywords):
    """The optimum is u = y = 0.45, so the objective is 0.2975 times the size. The names must be known."""
    names = {"control_region": "core", "boundary": {"rim": {"neumann": 0}}}
    problem = fs.Problem(alpha=1, beta=0.1, target=1, reaction=1, **names)
    try:
        levels = fs.adapt(problem, domain, marking="uniform", max_levels=3, **keywords)
        return [level.solution.objective / 0.2975 for level in levels]
    except fs.InputError as error:
        return str(error)


found = {}
for dim in (2, 3):
    adopted, halved = fd.Mesh(round_mesh(dim)), round_mesh(dim)
    halved.Scale(0.5)
    found[dim] = {
        "netgen": sizes(round_mesh(dim)),
        "adopted": sizes(adopted),
        "refined": size(fs.refine(adopted, everywhere(adopted))),
        "by ngsPETSc": size((other := fd.Mesh(round_mesh(dim))).refine_marked_elements(everywhere(other))),
        "small": sizes(fd.Mesh(round_mesh(dim, 1e-3))),
        "scaled by us": sizes(round_mesh(dim), scale=1e-3),
        "scaled by netgen": sizes(halved),
        "scaled and adopted": sizes(fd.Mesh(halved)),
    }
for length in (1, 1e-3):
    face = occ.WorkPlane().Rectangle(2 * length, length).Face().Rotate(occ.Axis((0, 0, 0), occ.X), 40)
    found[f"tilted {length}"] = sizes(occ.OCCGeometry(face, dim=2))
if fd.COMM_WORLD.rank == 0:
    print(json.dumps(found))
