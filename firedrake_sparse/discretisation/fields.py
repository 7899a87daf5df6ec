"""Users' data as UFL on a mesh."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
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

_CLEAR_OF_ROUNDING = 32


def as_ufl(datum: object, key: str, mesh: fd.MeshGeometry) -> Expr:
    """A datum without names, on a mesh. A number becomes a Constant, so that a new value needs no new kernel."""
    if (value := constant_value(datum, key)) is not None:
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
    """A user's function. A list that it returns is a vector or a matrix."""
    try:
        found = function(*arguments)
        return ufl.as_tensor(found) if isinstance(found, list | tuple) else ufl.as_ufl(found)
    except (ValueError, TypeError, IndexError) as error:
        dim = extract_domains(arguments[0])[0].geometric_dimension
        raise InputError(
            f"{key}: the function gave no UFL expression in {dim}D: {error}"
        ) from error


def is_constant(expression: Expr) -> bool:
    return isinstance(expression, fd.Constant)


def is_cellwise_constant(expression: Expr) -> bool:
    if isinstance(expression, ufl.classes.ListTensor):
        return all(map(is_cellwise_constant, expression.ufl_operands))
    return (
        is_constant(expression)
        or is_cell_field(expression)
        or isinstance(expression, ufl.classes.Zero)
    )


def components(expression: Expr) -> list[Expr]:
    """A scalar alone, or the entries of a vector or a matrix, row by row."""
    return (
        [expression[index] for index in np.ndindex(expression.ufl_shape)]
        if expression.ufl_shape
        else [expression]
    )


def tensor(entries: Sequence[Expr], shape: tuple[int, ...]) -> Expr:
    """From its `components`."""
    if len(shape) < 2:
        return ufl.as_vector(list(entries)) if shape else entries[0]
    return ufl.as_matrix(
        [list(entries[start : start + shape[1]]) for start in range(0, len(entries), shape[1])]
    )


def within(region: fd.Function | None, expression: Expr) -> Expr:
    """The expression where a region's indicator is 1, and zero elsewhere, even if it is not finite there."""
    return expression if region is None else ufl.conditional(region > 0.5, expression, 0.0)


def from_inside(spaces: Spaces, expression: Expr) -> Expr:
    """The expression's limit from inside each cell, which matters where it jumps along a facet."""
    x = fd.SpatialCoordinate(spaces.mesh)
    # Far enough that rounding cannot undo it, in a small cell or far from the origin.
    share = function(
        spaces.constant, np.clip(_CLEAR_OF_ROUNDING * spaces.precisions / spaces.sizes, 1e-9, 0.1)
    )
    return ufl.replace(expression, {x: x + share * (spaces.centroids - x)})


def region_indicator(spaces: Spaces, region: Tag | Sequence[Tag], key: str) -> fd.Function:
    inside = cells_in(spaces.mesh, numbers_of(spaces.mesh, "region", region, key))
    return function(spaces.constant, inside[: spaces.cell_count])


def by_region(
    spaces: Spaces,
    datum: Mapping[Tag, Given],
    key: str,
    convert: Callable[[Given, str, np.ndarray], Expr],
    needed: np.ndarray | bool = True,
) -> Expr:
    """A table of data as one expression, which must cover the cells where it is `needed`.

    `convert` takes an entry, its key, and the cells on which it is used.
    """
    regions = {
        tag: region_indicator(spaces, tag, f"{key}.{tag}").dat.data_ro > 0
        for tag in datum
        if tag != DEFAULT
    }
    covered = np.zeros(spaces.cell_count, int)
    for index, (tag, inside) in enumerate(regions.items()):
        for other, earlier in (
            list(regions.items())[:index] if anywhere(spaces.comm, inside & (covered > 0)) else ()
        ):
            if not _same_datum(datum[tag], datum[other], key) and (
                place := spaces.place_of(inside & earlier)
            ):
                raise InputError(
                    f"{key}: the regions {other}, {tag} overlap near {place}, so some cells have two values."
                )
        regions[tag] = inside & (covered == 0)
        covered += inside
    if DEFAULT in datum:
        regions[DEFAULT] = covered == 0
    elif anywhere(spaces.comm, needed & (covered == 0)):
        known = (
            ", ".join(name or str(number) for number, name in names_of(spaces.mesh).tags["region"])
            or "none"
        )
        raise InputError(
            f"{key}: the table leaves some cells without a value. Add a default. The regions: {known}."
        )
    values = {tag: convert(datum[tag], f"{key}.{tag}", cells) for tag, cells in regions.items()}
    numbers = [float(value) * regions[tag] for tag, value in values.items() if is_constant(value)]
    expression = function(spaces.constant, sum(numbers, np.zeros(spaces.cell_count)))
    for tag, value in values.items():
        if not is_constant(value):
            expression = expression + within(function(spaces.constant, regions[tag]), value)
    return expression


def _same_datum(a: Given, b: Given, key: str) -> bool:
    if a is b or (isinstance(a, str) and a == b):
        return True
    with suppress(InputError):  # Names are compared as text.
        return constant_value(a, key) is not None and constant_value(a, key) == constant_value(
            b, key
        )
    return False


def require(spaces: Spaces, holds: ArrayLike, fault: str) -> None:
    """Refuse the input unless this holds on every cell, and say where it does not."""
    if place := spaces.place_of(np.logical_not(holds)):
        raise InputError(f"{fault} near {place}.")
