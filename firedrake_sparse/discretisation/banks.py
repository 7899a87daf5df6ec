"""The two banks of a contact. Each facet has a twin on the other, which any rank may own.

UFL cannot reach from one exterior facet to another. So a jump is a field on the facets, and the
product of two jumps is a matrix that is put together here.
"""

from functools import cached_property

import firedrake as fd
import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc
from ufl.core.expr import Expr

from ..common.parallel import fetch_rows, gather_rows, on_root, scatter_rows
from ..geometry.arrays import row_ids
from ..meshes.internals import assemble_vector, bank_facets, global_nodes
from ..meshes.origins import interfaces_of, origin
from .cut_cells import monomials
from .fields import from_inside
from .measures import Side
from .patches import FacetPatch
from .quadrature import barycentric_rule
from .spaces import Spaces, nodes_of


class Banks:
    """Both banks of the contact with this `name`, as one `side` and its `patch`.

    Arrays have a row for each of this rank's facets, and `is_first` says which of those belong to
    the first of the two regions. All methods are collective.
    """

    def __init__(self, spaces: Spaces, name: str) -> None:
        mesh = spaces.mesh
        index = [interface.name for interface in interfaces_of(mesh)].index(name)
        first = bank_facets(mesh, 2 * index + 1)
        self.name = name
        self.spaces = spaces
        self.side = Side(mesh, f"contacts.{name}", first | bank_facets(mesh, 2 * index + 2))
        self.patch = FacetPatch(spaces, self.side)
        self.is_first = first[self.patch.cells, self.patch.opposite]
        self._jump_matrices: dict[int, PETSc.Mat] = {}

    def of_twins(self, rows: np.ndarray) -> np.ndarray:
        """The row that each facet's twin has."""
        comm = self.spaces.comm
        return fetch_rows(comm, gather_rows(comm, rows), self._twins[:, 0])

    def at_twin_corners(self, values: np.ndarray) -> np.ndarray:
        """The value that the twin has at each corner of each facet."""
        return np.take_along_axis(self.of_twins(values), self._twins[:, 1:], axis=1)

    def jump(self, field: fd.Function) -> fd.Function:
        """On each bank, a Lagrange field's value there less that on the other bank.

        The difference is taken node by node, so the two banks' jumps cancel exactly.
        """
        space = field.function_space()
        degree = space.ufl_element().degree()
        matrix = self._jump_matrix(space)
        right, left = matrix.createVecs()
        right.array[:] = field.dat.data_ro
        matrix.mult(right, left)
        basis = self._basis(degree, self.patch.nodes(degree))
        return self.patch.function(degree, left.array_r.reshape(-1, basis.shape[1]) @ basis.T)

    def matrix(self, space: fd.FunctionSpace, weights: np.ndarray) -> PETSc.Mat:
        """That of ∫ w [z] [v] over one bank. w is linear, with these `weights` at the corners."""
        return self._weighted(space, weights, self._triple_products(space.ufl_element().degree()))

    def lumping(self, weights: np.ndarray) -> PETSc.Mat:
        """What turns the `matrix` in P1 into one that links each vertex with its twin alone."""
        products = self._triple_products(1)
        lumped = products.sum(axis=2, keepdims=True) * np.eye(self.spaces.dim)
        return self._weighted(self.spaces.linear, weights, lumped - products)

    def _weighted(
        self, space: fd.FunctionSpace, weights: np.ndarray, products: np.ndarray
    ) -> PETSc.Mat:
        blocks = np.einsum("f,fc,cab->fab", self.patch.sizes / 2, weights, products)
        count, width, _ = blocks.shape
        start = self.spaces.comm.exscan(count * width) or 0
        columns = start + np.arange(count * width).reshape(count, 1, width)
        columns = np.broadcast_to(columns, blocks.shape).reshape(-1, width)
        mass = self._from_rows(columns, blocks.reshape(-1, width), count * width)
        return mass.ptap(self._jump_matrix(space))

    def projection(self, expression: Expr) -> np.ndarray:
        """The corner values of the L² projection onto linears, of a limit from inside the cells."""
        patch = self.patch
        test = fd.TestFunction(patch.space(1))
        moments = assemble_vector(self.side.integral(from_inside(self.spaces, expression) * test))
        nodes = patch.nodes(1)
        mass = np.linalg.solve(nodes.T, self._triple_products(1).sum(axis=0))
        means = moments[patch.node_numbers(1)] / patch.sizes[:, None]
        return means @ np.linalg.inv(mass).T

    def linear_field(self, at_corners: np.ndarray) -> fd.Function:
        """The field on the facets that has these values at their corners."""
        return self.patch.function(1, at_corners @ self.patch.nodes(1).T)

    @cached_property
    def _twins(self) -> np.ndarray:
        """Each twin's row among all ranks' facets, and then its corner at each of the facet's."""
        spaces = self.spaces
        comm = spaces.comm
        own = np.ascontiguousarray(self.patch.of_corners(spaces.corner_numbers).T)
        facets = gather_rows(comm, own)

        def match() -> np.ndarray:
            opening = origin(spaces.mesh).whole.arrays.opening
            assert opening is not None
            vertices = opening.originals[facets]
            pairs = np.argsort(row_ids(np.sort(vertices, axis=1))[1]).reshape(-1, 2)
            twins = np.empty(len(facets), int)
            twins[pairs] = pairs[:, ::-1]
            corners = (vertices[:, :, None] == vertices[twins][:, None]).argmax(axis=2)
            return np.column_stack([twins, corners])

        return scatter_rows(comm, on_root(comm, match), comm.allgather(len(own)))

    def _jump_matrix(self, space: fd.FunctionSpace) -> PETSc.Mat:
        """It takes a field to its jumps at the `_node_pairs` of each facet."""
        degree = space.ufl_element().degree()
        if degree not in self._jump_matrices:
            patch = self.patch
            dim = self.spaces.dim
            # The node between two corners is where the product of their coordinates is largest.
            nodes = nodes_of(space)
            between = (nodes[:, :, None] * nodes[:, None]).argmax(axis=0)
            corners = (np.arange(dim) + (np.arange(dim) >= patch.opposite[:, None]))[:, :, None]
            in_cell = between[corners, corners.swapaxes(1, 2)]
            local = space.cell_node_map().values[patch.cells[:, None, None], in_cell]
            numbers = global_nodes(space)[local]

            start, end = self._node_pairs(degree).T
            facet = np.arange(len(numbers))[:, None]
            twin_corners = self._twins[:, 1:]
            across = self.of_twins(numbers)[facet, twin_corners[:, start], twin_corners[:, end]]
            columns = np.column_stack([numbers[:, start, end].ravel(), across.ravel()])
            signs = np.broadcast_to([1.0, -1.0], columns.shape)
            self._jump_matrices[degree] = self._from_rows(columns, signs, space.node_set.size)
        return self._jump_matrices[degree]

    def _node_pairs(self, degree: int) -> np.ndarray:
        """The two corners of a facet that each of its nodes lies between, for degree 1 or 2."""
        pairs = np.column_stack(np.triu_indices(self.spaces.dim))
        return pairs if degree == 2 else pairs[pairs[:, 0] == pairs[:, 1]]

    def _basis(self, degree: int, barycentric: np.ndarray) -> np.ndarray:
        """A facet's Lagrange basis at some points, in the shape (points, nodes)."""
        nodes = np.eye(self.spaces.dim)[self._node_pairs(degree)].mean(axis=1)
        return np.linalg.solve(monomials(nodes.T, degree), monomials(barycentric.T, degree)).T

    def _triple_products(self, degree: int) -> np.ndarray:
        """The mean of λ_c φ_a φ_b over a facet, for its coordinates λ and its Lagrange basis φ."""
        points, weights = barycentric_rule(self.patch.dim, 2 * degree + 1)
        basis = self._basis(degree, points)
        return np.einsum("q,qc,qa,qb->cab", weights, points, basis, basis)

    def _from_rows(self, columns: np.ndarray, values: np.ndarray, own_columns: int) -> PETSc.Mat:
        """The matrix whose rows on this rank have the `values` in these of all ranks' columns."""
        comm = self.spaces.comm
        count, width = columns.shape
        all_columns = comm.allreduce(own_columns)
        starts = np.arange(count + 1) * width
        rows = scipy.sparse.csr_array(
            (values.flatten(), columns.flatten(), starts), (count, all_columns)
        )
        rows.sum_duplicates()
        csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
        sizes = ((count, comm.allreduce(count)), (own_columns, all_columns))
        return PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm)
