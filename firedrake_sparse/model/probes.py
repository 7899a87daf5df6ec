"""`[probes]`: named points at which the state is reported."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import firedrake as fd
import numpy as np

from ..common.errors import InputError
from ..discretisation.spaces import Spaces
from .located_points import LocatedPoints, OutsideError


class Probes:
    """The probes on one mesh. They are located when first needed, which is collective."""

    def __init__(self, spaces: Spaces, points: Mapping[str, Sequence[float]]) -> None:
        self._spaces = spaces
        self._points = points

    def __len__(self) -> int:
        return len(self._points)

    @cached_property
    def located(self) -> LocatedPoints:
        dim = self._spaces.dim
        for name, point in self._points.items():
            if len(point) != dim:
                raise InputError(
                    f"probes.{name}: has {len(point)} coordinates, but the domain is {dim}D."
                )
        try:
            return LocatedPoints(self._spaces, np.array(list(self._points.values()), float))
        except OutsideError as error:
            number, _, fault = str(error).partition(",")
            name = list(self._points)[int(number) - 1]
            raise InputError(f"probes.{name}: the point,{fault}") from None

    def values(self, state: fd.Function) -> dict[str, float]:
        """The state at each probe, by name."""
        if not self._points:
            return {}
        return dict(zip(self._points, self.located.values(state).tolist(), strict=True))
