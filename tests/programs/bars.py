"""For each task in a JSON file, prints the objective on a domain of unit lengths, or the refusal."""

import json
import sys
from pathlib import Path

import firedrake as fd

import firedrake_sparse as fs


def objective(question, length, scheme, **domain):
    insulated = {"default": {"neumann": 0}}
    common = {"alpha": 1, "beta": 100, "target": 0, "diffusion": length**2, "boundary": insulated}
    own = {
        "volume": {"beta": 0.1, "target": 1, "reaction": 1},
        "conduction": {"source": lambda x: x[0] / fd.Constant(length), "reaction": 1},
        "inner side": {"source": 1, "boundary": insulated | {"cold": {"dirichlet": 0}}},
    }
    try:
        mesh = fs.make_mesh(fs.Domain(**domain))
        dim = mesh.geometric_dimension
        limit = {"max_levels": 1} if question == "volume" else {"max_dofs": 800 if dim == 2 else 4000}
        *_, last = fs.adapt(fs.Problem(**common | own[question]), mesh, scheme, **limit)
    except fs.InputError as error:
        return str(error)
    return last.solution.objective / length**dim


found = [objective(**task) for task in json.loads(Path(sys.argv[1]).read_text())]
if fd.COMM_WORLD.rank == 0:
    print(json.dumps(found))
