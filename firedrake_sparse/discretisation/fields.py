"""Users' data as UFL on a mesh."""

from collections.abc import Callable, Mapping, Sequence
from typing import cast

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import ArrayLike
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from ..common.errors import InputError
from ..common.parallel import anywhere
from ..inputs.expressions import parse
from ..inputs.keys import Given
from ..inputs.values import DEFAULT, OfCoordinates, Tag, constant_value
from ..meshes.internals import cells_in
from ..meshes.origins import names_of
from ..meshes.refinement import is_cell_field
from ..meshes.tags import numbers_of
from .formulas import to_ufl
from .spaces import Spaces, function

# A limit from inside a cell is taken this many rounding errors towards the cell's centroid.
_CLEAR_OF_ROUNDING = 32
# The step is at least and at most these shares of the way, so that it stays close to the facet.
_LEAST_STEP = 1e-9
_LARGEST_STEP = 0.1


def as_ufl(datum: object, key: str, mesh: fd.MeshGeometry) -> Expr:
    """Convert a datum that uses no names to UFL on a mesh.

    A number becomes a Constant, so that a new value needs no new kernel.
    """
    value = constant_value(datum, key)
    if value is not None:
        return fd.Constant(value)
    x = fd.SpatialCoordinate(mesh)
    if isinstance(datum, str):
        return to_ufl(parse(datum, key), x, key)
    expression = datum if isinstance(datum, Expr) else called(cast(OfCoordinates, datum), key, x)
    if expression.ufl_shape:
        raise InputError(f"{key}: must be a scalar, not of shape {expression.ufl_shape}.")
    if any(domain is not mesh for domain in extract_domains(expression)):
        raise InputError(
            f"{key}: is UFL on another mesh. Interpolate it into a Function there, "
            "or give an expression string or a function of the coordinates."
        )
    return expression if extract_domains(expression) else fd.Constant(float(expression))


def called(function: Callable[..., object], key: str, *arguments: Expr) -> Expr:
    """Call a user's function for its UFL. A list that it returns becomes a vector or a matrix."""
    try:
        found = function(*arguments)
        return ufl.as_tensor(found) if isinstance(found, list | tuple) else ufl.as_ufl(found)
    except (ValueError, TypeError, IndexError) as error:
        dim = extract_domains(arguments[0])[0].geometric_dimension
        raise InputError(
            f"{key}: the function gave no UFL expression in {dim}D: {error}"
        ) from error


def is_constant(expression: Expr) -> bool:
    """Return whether the expression is one number for the whole domain."""
    return isinstance(expression, fd.Constant)


def is_cellwise_constant(expression: Expr) -> bool:
    """Return whether a scalar, vector or matrix is known to be constant on each cell."""
    if isinstance(expression, ufl.classes.ListTensor):
        return all(map(is_cellwise_constant, expression.ufl_operands))
    return (
        is_constant(expression)
        or is_cell_field(expression)
        or isinstance(expression, ufl.classes.Zero)
    )


def components(expression: Expr) -> list[Expr]:
    """List the entries of a vector or a matrix, row by row. A scalar is its own only entry."""
    if not expression.ufl_shape:
        return [expression]
    return [expression[index] for index in np.ndindex(expression.ufl_shape)]


def tensor(entries: Sequence[Expr], shape: tuple[int, ...]) -> Expr:
    """Build a scalar, a vector or a matrix from its entries, row by row."""
    if not shape:
        return entries[0]
    if len(shape) == 1:
        return ufl.as_vector(list(entries))
    width = shape[1]
    rows = [list(entries[start : start + width]) for start in range(0, len(entries), width)]
    return ufl.as_matrix(rows)


def within(region: fd.Function | None, expression: Expr) -> Expr:
    """Return the expression where a region's indicator is 1, and zero elsewhere.

    The expression need not be finite outside the region. None stands for the whole domain.
    """
    return expression if region is None else ufl.conditional(region > 0.5, expression, 0.0)


def from_inside(spaces: Spaces, expression: Expr) -> Expr:
    """Return the expression's limit from inside each cell, for one that jumps along a facet."""
    x = fd.SpatialCoordinate(spaces.mesh)
    # Far enough that rounding cannot undo it, in a small cell or far from the origin.
    shares = _CLEAR_OF_ROUNDING * spaces.precisions / spaces.sizes
    step = function(spaces.constant, np.clip(shares, _LEAST_STEP, _LARGEST_STEP))
    return ufl.replace(expression, {x: x + step * (spaces.centroids - x)})


def region_indicator(spaces: Spaces, region: Tag | Sequence[Tag], key: str) -> fd.Function:
    """Return the DG0 field that is 1 in one or several regions, and 0 elsewhere."""
    inside = cells_in(spaces.mesh, numbers_of(spaces.mesh, "region", region, key))
    return function(spaces.constant, inside[: spaces.cell_count])


def by_region(
    spaces: Spaces,
    datum: Mapping[Tag, Given],
    key: str,
    convert: Callable[[Given, str, np.ndarray], Expr],
    needed: np.ndarray | bool = True,
) -> Expr:
    """Join a table of data by region into one expression.

    The table must cover the cells where it is `needed`. `convert` takes an entry, its key, and
    the cells on which it is used.
    """
    regions = _cells_of_entries(spaces, datum, key, needed)
    values = {tag: convert(datum[tag], f"{key}.{tag}", cells) for tag, cells in regions.items()}
    # All the numbers go into one field, so that they share a kernel.
    numbers = np.zeros(spaces.cell_count)
    for tag, value in values.items():
        if is_constant(value):
            numbers += float(value) * regions[tag]
    expression = function(spaces.constant, numbers)
    for tag, value in values.items():
        if not is_constant(value):
            indicator = function(spaces.constant, regions[tag])
            expression = expression + within(indicator, value)
    return expression


def _cells_of_entries(
    spaces: Spaces, datum: Mapping[Tag, Given], key: str, needed: np.ndarray | bool
) -> dict[Tag, np.ndarray]:
    """Flag the cells on which each entry of a table is used.

    Regions may overlap only if they have the same datum, and the first then gets the shared cells.
    """
    whole_regions = {
        tag: region_indicator(spaces, tag, f"{key}.{tag}").dat.data_ro > 0
        for tag in datum
        if tag != DEFAULT
    }
    regions: dict[Tag, np.ndarray] = {}
    covered = np.zeros(spaces.cell_count, bool)
    for tag, inside in whole_regions.items():
        if anywhere(spaces.comm, inside & covered):
            for other, earlier in regions.items():
                if _same_datum(datum[tag], datum[other], key):
                    continue
                place = spaces.place_of(inside & earlier)
                if place:
                    raise InputError(
                        f"{key}: the regions {other}, {tag} overlap near {place}, "
                        "so some cells have two values."
                    )
        regions[tag] = inside & ~covered
        covered |= inside
    if DEFAULT in datum:
        regions[DEFAULT] = ~covered
    elif anywhere(spaces.comm, needed & ~covered):
        names = [name or str(number) for number, name in names_of(spaces.mesh).tags["region"]]
        raise InputError(
            f"{key}: the table leaves some cells without a value. Add a default. "
            f"The regions: {', '.join(names) or 'none'}."
        )
    return regions


def _same_datum(a: Given, b: Given, key: str) -> bool:
    """Return whether two data are the same object, the same text or the same number."""
    if a is b or (isinstance(a, str) and a == b):
        return True
    try:
        value = constant_value(a, key)
        return value is not None and value == constant_value(b, key)
    except InputError:
        # One of them uses a name, and such data are compared only as text.
        return False


def require(spaces: Spaces, holds: ArrayLike, fault: str) -> None:
    """Refuse the input unless `holds` is true on every cell, and say where it is not."""
    place = spaces.place_of(np.logical_not(holds))
    if place:
        raise InputError(f"{fault} near {place}.")
