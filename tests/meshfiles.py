"""Write small Gmsh files, clean or as they come in practice."""

from dataclasses import dataclass, field
from itertools import combinations, permutations, product

import numpy as np

NAMES = {(2, 1): "west", (2, 2): "east", (1, 5): "inlet", (1, 6): "outlet"}
_TYPES = {(1, 2): 1, (2, 3): 2, (2, 4): 3, (1, 3): 8, (2, 6): 9, (3, 4): 4}


@dataclass
class Mesh:
    """Blocks are (dimension, physical numbers, rows of node indices)."""

    points: np.ndarray
    blocks: list
    names: dict = field(default_factory=NAMES.copy)
    ids: np.ndarray | None = None
    extra: bytes = b""


def rectangle(n=4):
    """The unit square in two regions, with two named sides and a middle row that is not straight."""
    index = np.arange((n + 1) ** 2).reshape(n + 1, n + 1)
    x, y = np.divmod(index.ravel(), n + 1)
    points = np.column_stack([x / n, y / n + 0.03 * np.sin(x) * (y == n // 2), 0 * x])
    a, b, c, d = index[:-1, :-1], index[1:, :-1], index[1:, 1:], index[:-1, 1:]
    cells = np.stack([np.stack([a, b, c], -1), np.stack([a, c, d], -1)], 2)
    sides = [np.column_stack([index[i, :-1], index[i, 1:]]) for i in (0, n)]
    halves = cells[: n // 2].reshape(-1, 3), cells[n // 2 :].reshape(-1, 3)
    return Mesh(points, [(1, [5], sides[0]), (1, [6], sides[1]), (2, [1], halves[0]), (2, [2], halves[1])])


def block(dim, n=2, corner=0, side=1):
    """The points and cells of a cube, as a grid of n cubes a side."""
    shape = (n + 1,) * dim
    paths = [np.cumsum([[0] * dim, *np.eye(dim, dtype=int)[list(axes)]], axis=0) for axes in permutations(range(dim))]
    cells = [np.ravel_multi_index((start + path).T, shape) for start in product(range(n), repeat=dim) for path in paths]
    points = np.pad(np.indices(shape).reshape(dim, -1).T * side / n, [(0, 0), (0, 3 - dim)])
    return points + corner, np.array(cells)


def facets_at(points, cells, x):
    facets = np.vstack([cells[:, list(corners)] for corners in combinations(range(cells.shape[1]), cells.shape[1] - 1)])
    return np.unique(np.sort(facets[np.isclose(points[facets, 0], x).all(axis=1)], axis=1), axis=0)


def pair(west, east, merged=False):
    """Two blocks as the regions 1 and 2, with the sides x = 0 and x = 2 as the boundaries 5 and 6."""
    dim, points = west[1].shape[1] - 1, np.vstack([west[0], east[0]])
    halves = [west[1], east[1] + len(west[0])]
    if merged:
        points, place = np.unique(points, axis=0, return_inverse=True)
        halves = [place.ravel()[half] for half in halves]
    sides = [(dim - 1, [number], facets_at(points, np.vstack(halves), x)) for number, x in ((5, 0), (6, 2))]
    blocks = [*(side for side in sides if len(side[2])), (dim, [1], halves[0]), (dim, [2], halves[1])]
    return Mesh(points, blocks, {(d + dim - 2, number): name for (d, number), name in NAMES.items()})


def bar(dim, n=2):
    return pair(block(dim, n), block(dim, n, [1, 0, 0]), merged=True)


def gmsh(mesh, version="2.2", binary=False):
    ids = np.arange(1, len(mesh.points) + 1) if mesh.ids is None else mesh.ids

    def record(*parts):
        """Each part is a type and its values."""
        if binary:
            return b"".join(np.asarray(values, kind).tobytes() for kind, values in parts)
        return (
            " ".join(repr(v) for kind, values in parts for v in np.asarray(values, kind).ravel().tolist()).encode()
            + b"\n"
        )

    def section(name, *lines):
        return f"${name}\n".encode() + b"".join(lines) + (b"\n" if binary else b"") + f"$End{name}\n".encode()

    head = section("MeshFormat", f"{version} {int(binary)} 8\n".encode(), record(("i4", 1)) if binary else b"")
    names = "".join(f'{dim} {number} "{name}"\n' for (dim, number), name in mesh.names.items())
    head += f"$PhysicalNames\n{len(mesh.names)}\n{names}$EndPhysicalNames\n".encode()
    if version == "2.2":
        nodes = [record(("i4", i), ("f8", point)) for i, point in zip(ids, mesh.points, strict=True)]
        elements = []
        for entity, (dim, numbers, rows) in enumerate(mesh.blocks, start=1):
            for number in numbers or [0]:
                for row in rows:
                    kind, serial = _TYPES[dim, len(row)], len(elements) + 1
                    start = [kind, 1, 2, serial] if binary else [serial, kind, 2]
                    elements.append(record(("i4", [*start, number, entity, *ids[row]])))
        body = section("Nodes", b"%d\n" % len(nodes), *nodes) + section("Elements", b"%d\n" % len(elements), *elements)
        return head + body + mesh.extra

    blocks = sorted(mesh.blocks, key=lambda block: block[0])
    entities = [record(("u8", [sum(block[0] == dim for block in blocks) for dim in range(4)]))]
    count = sum(len(rows) for _, _, rows in blocks)
    elements, serial = [record(("u8", [len(blocks), count, 1, count]))], iter(range(1, count + 1))
    for entity, (dim, numbers, rows) in enumerate(blocks, start=1):
        entities.append(record(("i4", entity), ("f8", [0] * 6), ("u8", len(numbers)), ("i4", numbers), ("u8", 0)))
        elements.append(record(("i4", [dim, entity, _TYPES[dim, rows.shape[1]]]), ("u8", len(rows))))
        elements += [record(("u8", [next(serial), *ids[row]])) for row in rows]
    nodes = [record(("u8", [1, len(ids), ids.min(), ids.max()])), record(("i4", [2, 1, 0]), ("u8", len(ids)))]
    nodes += [record(("u8", i)) for i in ids] + [record(("f8", point)) for point in mesh.points]
    return (
        head + section("Entities", *entities) + section("Nodes", *nodes) + section("Elements", *elements) + mesh.extra
    )
