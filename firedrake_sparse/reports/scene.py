"""A solution as arrays, and its values on the pixels of a plane."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from math import inf

import numpy as np

from ..common import projection
from ..common.errors import InputError
from ..geometry.arrays import MeshArrays, cell_sizes, facets_of, format_coordinate, signed_volumes
from ..inputs.expressions import COORDINATES
from ..inputs.schemes import SCHEMES
from ..inputs.scope import scope_of
from ..inputs.values import as_number
from ..storage.snapshot import Findings, Snapshot, StoredField
from .raster import Plane, Raster, Sampler

# A coordinate's name, or its name and value.
PlaneChoice = str | tuple[str, float] | None


class Set(IntEnum):
    UNCONTROLLED = 0
    LOWER = 1
    NEGATIVE = 2
    ZERO = 3
    POSITIVE = 4
    UPPER = 5


@dataclass(frozen=True)
class Facets:
    """Each one's cell, the corner that it lies opposite, and its vertices."""

    cells: np.ndarray
    opposite: np.ndarray
    vertices: np.ndarray


@dataclass(frozen=True, eq=False)
class Scene:
    """What drawing needs. A bound that varies is in `fields`, and is None here."""

    mesh: MeshArrays
    fields: dict[str, StoredField]
    scheme: str
    alpha: float
    beta: float
    lower: float | None = None
    upper: float | None = None
    findings: Findings | None = None

    @classmethod
    def stored(cls, snapshot: Snapshot) -> "Scene":
        problem, scope = (
            snapshot.tables["problem"],
            scope_of(*map(snapshot.tables.get, ("parameters", "data"))),
        )
        lower, upper = (
            None
            if key in snapshot.fields or (bound := problem.get(key)) in (None, -inf, inf)
            else as_number(bound, key, scope)
            for key in ("lower", "upper")
        )
        findings, scheme = (
            snapshot.progress.get("findings"),
            str(snapshot.tables["adapt"]["scheme"]),
        )
        stated = (as_number(problem[key], key, scope) for key in ("alpha", "beta"))
        alpha, beta = (findings["alpha"], findings["beta"]) if findings else stated
        return cls(snapshot.mesh, snapshot.fields, scheme, alpha, beta, lower, upper, findings)

    @property
    def acts_on_boundary(self) -> bool:
        return "control_boundary" in self.fields

    @property
    def observes_volume(self) -> bool:
        return "observation_region" not in self.fields or bool(
            self.fields["observation_region"].values.any()
        )

    def facets(self, side: str) -> Facets:
        cells, opposite = np.nonzero(self.fields[side].values)
        return Facets(
            cells, opposite, facets_of(self.mesh.cells[cells])[np.arange(len(cells)), opposite]
        )

    def on_facets(self, facets: Facets, weights: np.ndarray) -> Raster:
        """The point of each that has these barycentric coordinates."""
        count, steps = len(facets.cells), np.arange(self.mesh.dim)
        in_cell = np.zeros((count, self.mesh.dim + 1))
        np.put_along_axis(in_cell, steps + (steps >= facets.opposite[:, None]), weights, axis=1)
        return Raster(
            np.ones(count, bool),
            facets.cells,
            self.mesh.cells[facets.cells],
            in_cell,
            facets.opposite,
        )

    @cached_property
    def sampler(self) -> Sampler:
        return Sampler(self.mesh)

    @cached_property
    def sizes(self) -> np.ndarray:
        return cell_sizes(signed_volumes(self.mesh.points, self.mesh.cells), self.mesh.dim)

    @cached_property
    def focus(self) -> np.ndarray:
        """The cell centre where |p| is largest in the control region. A middle plane may miss a sparse control."""
        strength = np.abs(self.fields["adjoint"].values[self.mesh.cells].sum(axis=1))
        if "control_region" in self.fields:
            strength = np.where(self.fields["control_region"].values > 0, strength, -1)
        return self.mesh.points[self.mesh.cells[strength.argmax()]].mean(axis=0)

    def observed_planes(self) -> list[Plane]:
        """Through the observed cell that is nearest to the middle of them all, if not the whole domain is observed."""
        point = self.focus
        if "observation_region" in self.fields and self.observes_volume:
            cells = np.flatnonzero(self.fields["observation_region"].values)
            centres = self.mesh.points[self.mesh.cells[cells]].mean(axis=1)
            middle = np.average(centres, axis=0, weights=self.sizes[cells] ** 3)
            point = centres[np.linalg.norm(centres - middle, axis=1).argmin()]
        return [Plane(normal, offset) for normal, offset in enumerate(point)]

    def peak(self, name: str) -> float:
        return float(np.abs(self.fields[name].values).max())

    def span(self, name: str) -> tuple[float, float]:
        """A field's least and largest values. The target has none outside the observation region."""
        values = self.fields[name].values
        if name == "target" and "observation_region" in self.fields:
            values = values[self.fields["observation_region"].values > 0]
        return float(values.min()), float(values.max())

    def plane(self, choice: PlaneChoice = None) -> Plane:
        if self.mesh.dim == 2:
            if choice is not None:
                raise InputError("plane: is for 3D meshes, and this one is 2D.")
            return Plane()
        match choice or "z":
            case str(name) if name in COORDINATES:
                return Plane(normal := COORDINATES.index(name), self.focus[normal])
            case (str(name), int() | float() | np.number() as offset) if name in COORDINATES:
                low, high = self.sampler.box[:, (normal := COORDINATES.index(name))]
                if not low <= offset <= high:
                    given, start, end = (
                        format_coordinate(value, high - low) for value in (offset, low, high)
                    )
                    raise InputError(
                        f"plane: {name} = {given} misses the domain, which spans {start} to {end}."
                    )
                return Plane(normal, min(float(offset), np.nextafter(high, low)))
        raise InputError(
            f'plane: must be "x", "y" or "z", or a pair such as ("z", 0.5), not {choice!r}.'
        )

    def bounds(self, raster: Raster) -> list[np.ndarray | float | None]:
        constants = {"lower": self.lower, "upper": self.upper}
        return [
            raster.values(self.fields[key]) if key in self.fields else constants[key]
            for key in constants
        ]

    def within(self, region: str, raster: Raster) -> np.ndarray:
        return (
            raster.values(self.fields[region]) > 0
            if region in self.fields
            else np.ones(len(raster.cells), bool)
        )

    def control(self, raster: Raster) -> np.ndarray:
        if not SCHEMES[self.scheme].follows_adjoint:
            return raster.values(self.fields["control"])
        # Its kinks lie inside the cells, so the stored vertex values would blur them.
        price = self.beta * (
            raster.values(self.fields["beta_weight"]) if "beta_weight" in self.fields else 1
        )
        u = projection.control(
            raster.values(self.fields["adjoint"]), self.alpha, price, *self.bounds(raster)
        )
        return np.where(self.within("control_region", raster), u, 0.0)

    def sets(self, raster: Raster) -> np.ndarray:
        """Where a bound is 0, the control counts as zero."""
        u = self.control(raster)
        sets = np.where(u < 0, Set.NEGATIVE, Set.POSITIVE)
        for bound, member in zip(self.bounds(raster), (Set.LOWER, Set.UPPER), strict=True):
            if bound is not None:
                sets[np.isclose(u, bound, rtol=1e-8, atol=0)] = member
        sets[u == 0] = Set.ZERO
        sets[~self.within("control_region", raster)] = Set.UNCONTROLLED
        return sets


class View:
    """A scene on one plane, with this many pixels along the longer side."""

    def __init__(self, scene: Scene, plane: Plane, pixels: int) -> None:
        self.scene, self.plane = scene, plane
        self.box = scene.sampler.box[:, plane.axes]
        self.sides = self.box[1] - self.box[0]
        self.pixel = self.sides.max() / pixels
        counts = np.maximum(np.round(self.sides / self.pixel), pixels // 4).astype(int)
        self.raster = scene.sampler.raster(plane, self.box, counts)

    def values(self, name: str) -> np.ndarray:
        return self.raster.values(self.scene.fields[name])

    @property
    def place(self) -> str:
        if self.scene.mesh.dim == 2:
            return ""
        depth = np.ptp(self.scene.sampler.box[:, self.plane.normal])
        return (
            f"{COORDINATES[self.plane.normal]} = {format_coordinate(self.plane.offset, depth, 3)}"
        )
