"""A solution as arrays, and its values on the pixels of a plane."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property
from math import inf
from typing import cast

import numpy as np

from ..common import projection
from ..common.errors import InputError
from ..geometry.arrays import (
    MeshArrays,
    cell_sizes,
    facets_of,
    format_coordinate,
    normals_of,
    signed_volumes,
)
from ..geometry.lattice import children_after
from ..inputs.expressions import COORDINATES
from ..inputs.schemes import SCHEMES
from ..inputs.scope import scope_of
from ..inputs.values import Tag, as_number, as_tags
from ..storage.snapshot import Findings, Snapshot, StoredField
from .labels import Labels, has_shapes, is_simulation
from .marks import Mark
from .raster import Plane, Raster, Sampler

# A coordinate's name, or its name and value.
PlaneChoice = str | tuple[str, float] | None

# A control this near to a bound, relative to it, is at the bound but for rounding.
_AT_BOUND = 1e-8
# A slender domain is stretched when drawn, so its short side gets at least this share of pixels.
_LEAST_PIXEL_SHARE = 0.25


class Set(IntEnum):
    """The active sets, in the order of their colour bar."""

    UNCONTROLLED = 0
    LOWER = 1
    NEGATIVE = 2
    ZERO = 3
    POSITIVE = 4
    UPPER = 5


@dataclass(frozen=True)
class SideFacets:
    """The facets of a side: each one's cell, the corner that it lies opposite, and its vertices."""

    cells: np.ndarray
    opposite: np.ndarray
    vertices: np.ndarray


@dataclass(frozen=True, eq=False)
class Scene:
    """All that drawing a solution needs. A bound that varies is in `fields`, and is None here.

    Of a mesh with `subdivisions`, it has the graded mesh, and the fields as that can show them.
    `control_sides` has the tags of a control's boundary.
    """

    mesh: MeshArrays
    fields: dict[str, StoredField]
    scheme: str
    alpha: float
    beta: float
    lower: float | None = None
    upper: float | None = None
    findings: Findings | None = None
    subdivisions: int = 0
    labels: Labels = field(default_factory=Labels)
    is_simulation: bool = False
    has_given_actuators: bool = False
    control_sides: Sequence[Tag] = ()
    marks: Sequence[Mark] = ()

    @classmethod
    def stored(cls, snapshot: Snapshot) -> "Scene":
        """Return the scene of a checkpoint."""
        tables = snapshot.tables
        problem = tables["problem"]
        scope = scope_of(tables.get("parameters"), tables.get("data"), "time" in tables)

        def constant_bound(key: str) -> float | None:
            if key in snapshot.fields or problem.get(key) in (None, -inf, inf) or scope.timed:
                return None
            return as_number(problem[key], key, scope)

        findings = snapshot.progress.get("findings")
        if is_simulation(tables):
            alpha = beta = 0.0
        elif findings:
            alpha = findings["alpha"]
            beta = findings["beta"]
        else:  # Format 1 stored none.
            alpha = as_number(problem["alpha"], "alpha", scope)
            beta = as_number(problem["beta"], "beta", scope)
        return cls(
            mesh=snapshot.mesh,
            fields=snapshot.fields,
            scheme=str(tables["adapt"].get("scheme", "p0")),
            alpha=alpha,
            beta=beta,
            lower=constant_bound("lower"),
            upper=constant_bound("upper"),
            findings=findings,
            subdivisions=snapshot.subdivisions,
            labels=Labels.stored(tables, snapshot.mesh.dim),
            is_simulation=is_simulation(tables),
            has_given_actuators=has_shapes(tables),
            control_sides=as_tags(cast(Sequence[Tag], problem.get("control_boundary", []))),
        )

    @property
    def child_count(self) -> int:
        """The number of the solution's cells in each cell of the `mesh`."""
        return children_after(self.mesh.dim, self.subdivisions)

    @property
    def acts_on_boundary(self) -> bool:
        return "control_boundary" in self.fields

    @property
    def observes_volume(self) -> bool:
        """Whether there is a target to draw in the domain, or in a region of it."""
        if "target" not in self.fields:
            return False
        if "observation_region" not in self.fields:
            return True
        return bool(self.fields["observation_region"].values.any())

    @property
    def observes_boundary(self) -> bool:
        """Whether there is a target to draw on a side."""
        return "observation_boundary" in self.fields and "boundary_target" in self.fields

    @property
    def sensors(self) -> np.ndarray:
        """The sensors' coordinates, in a row for each. There may be none."""
        rows = self.findings.get("sensors", []) if self.findings else []
        return np.reshape([row[: self.mesh.dim] for row in rows], (-1, self.mesh.dim))

    def facets(self, side: str) -> SideFacets:
        """Return the facets that the field `side` marks."""
        cells, opposite = np.nonzero(self.fields[side].values)
        vertices = facets_of(self.mesh.cells[cells])[np.arange(len(cells)), opposite]
        return SideFacets(cells, opposite, vertices)

    def seen_areas(self, side: str) -> np.ndarray:
        """Return how large a side of a 3D part looks along each axis."""
        normals = normals_of(self.mesh.points[self.facets(side).vertices])
        return np.abs(normals).sum(axis=0)

    def on_facets(self, facets: SideFacets, weights: np.ndarray) -> Raster:
        """Return the point of each facet that has the barycentric coordinates `weights`."""
        count = len(facets.cells)
        # A facet's corners are its cell's, in order, without the opposite one.
        facet_corners = np.arange(self.mesh.dim)
        cell_corners = facet_corners + (facet_corners >= facets.opposite[:, None])
        barycentric = np.zeros((count, self.mesh.dim + 1))
        np.put_along_axis(barycentric, cell_corners, weights, axis=1)
        return Raster(
            inside=np.ones(count, bool),
            cells=facets.cells,
            vertices=self.mesh.cells[facets.cells],
            barycentric=barycentric,
            opposite=facets.opposite,
        )

    def at_cell_centres(self) -> Raster:
        """Return the centre of each cell."""
        count, corners = self.mesh.cells.shape
        return Raster(
            inside=np.ones(count, bool),
            cells=np.arange(count),
            vertices=self.mesh.cells,
            barycentric=np.full((count, corners), 1 / corners),
        )

    @cached_property
    def sampler(self) -> Sampler:
        return Sampler(self.mesh)

    @cached_property
    def sizes(self) -> np.ndarray:
        """The cells' sizes, as lengths."""
        return cell_sizes(signed_volumes(self.mesh.points, self.mesh.cells), self.mesh.dim)

    @cached_property
    def focus(self) -> np.ndarray:
        """The centre of the controlled cell where |p| is largest.

        Slices pass through it, since a plane through the middle may miss a sparse control. In a
        simulation, it is the centre of the cell with the highest state.
        """
        if self.is_simulation:
            highest = self.fields["state"].values[self.mesh.cells].sum(axis=1).argmax()
            return self.mesh.points[self.mesh.cells[highest]].mean(axis=0)
        # Shapes in time have no adjoint.
        name = "state" if self.has_time and self.has_given_actuators else "adjoint"
        strength = np.abs(self.fields[name].values[self.mesh.cells].sum(axis=1))
        if "control_region" in self.fields:
            strength = np.where(self.fields["control_region"].values > 0, strength, -1)
        return self.mesh.points[self.mesh.cells[strength.argmax()]].mean(axis=0)

    def observed_planes(self) -> list[Plane]:
        """Return three slices through the observation region, or else through the `focus`."""
        point = self.focus
        if "observation_region" in self.fields and self.observes_volume:
            cells = np.flatnonzero(self.fields["observation_region"].values)
            centres = self.mesh.points[self.mesh.cells[cells]].mean(axis=1)
            centroid = np.average(centres, axis=0, weights=self.sizes[cells] ** 3)
            # The centroid itself may lie outside the region.
            point = centres[np.linalg.norm(centres - centroid, axis=1).argmin()]
        return [Plane(normal, offset) for normal, offset in enumerate(point)]

    def peak(self, name: str) -> float:
        """Return a field's largest absolute value."""
        return float(np.abs(self.fields[name].values).max())

    def span(self, name: str) -> tuple[float, float]:
        """Return a field's least and largest values. The target counts where it is observed."""
        values = self.fields[name].values
        if name == "target" and "observation_region" in self.fields:
            values = values[self.fields["observation_region"].values > 0]
        return float(values.min()), float(values.max())

    @property
    def surface_span(self) -> tuple[float, float]:
        """The least and the largest state on the boundary and the tagged interfaces."""
        values = self.fields["state"].values[self.mesh.facets]
        return float(values.min()), float(values.max())

    @property
    def has_cases(self) -> bool:
        """Whether it sums up several cases, so that its control is the rating."""
        return bool(self.findings and self.findings.get("cases"))

    @property
    def has_time(self) -> bool:
        """Whether it sums up a run in time, so that its control is the rating."""
        return bool(self.findings and "course" in self.findings)

    @property
    def shows_rating(self) -> bool:
        return self.has_cases or self.has_time

    @property
    def state_title(self) -> str:
        """The title of the state's colour bar."""
        return self.labels.state_title(self.labels.shown_state(self.has_cases))

    def require_no_cases(self) -> None:
        if self.has_cases:
            raise InputError(
                "source: has cases, and each has its own fields. Give solution.cases[NAME]."
            )

    def require_steady(self) -> None:
        if self.has_time:
            raise InputError("source: is a run in time, which has no one adjoint, and no sets.")

    def require_control(self) -> None:
        if self.is_simulation:
            raise InputError("a simulation has no control and no adjoint. Use plot_state.")

    def control_plane(self) -> Plane:
        """Return the plane that shows the control best: for a side, the one that it faces most."""
        if self.mesh.dim == 2 or not self.acts_on_boundary:
            return self.plane()
        return self.plane(COORDINATES[self.seen_areas("control_boundary").argmax()])

    def plane(self, choice: PlaneChoice = None) -> Plane:
        """Return the plane that a user has chosen. A name alone passes through the `focus`."""
        if self.mesh.dim == 2:
            if choice is not None:
                raise InputError("plane: is for 3D meshes, and this one is 2D.")
            return Plane()
        match choice or "z":
            case str(name) if name in COORDINATES:
                normal = COORDINATES.index(name)
                return Plane(normal, self.focus[normal])
            case (str(name), int() | float() | np.number() as offset) if name in COORDINATES:
                return self._plane_at(name, float(offset))
        raise InputError(
            f'plane: must be "x", "y" or "z", or a pair such as ("z", 0.5), not {choice!r}.'
        )

    def _plane_at(self, name: str, offset: float) -> Plane:
        normal = COORDINATES.index(name)
        low, high = self.sampler.box[:, normal]
        if not low <= offset <= high:
            given = format_coordinate(offset, high - low)
            start = format_coordinate(low, high - low)
            end = format_coordinate(high, high - low)
            raise InputError(
                f"plane: {name} = {given} misses the domain, which spans {start} to {end}."
            )
        # A plane at the very top would cut no cell.
        return Plane(normal, min(offset, np.nextafter(high, low)))

    def bounds(self, raster: Raster) -> tuple[np.ndarray | float | None, np.ndarray | float | None]:
        """Return the lower and the upper bound at the raster's points. None is no bound."""
        lower = raster.values(self.fields["lower"]) if "lower" in self.fields else self.lower
        upper = raster.values(self.fields["upper"]) if "upper" in self.fields else self.upper
        return lower, upper

    def within(self, region: str, raster: Raster) -> np.ndarray:
        """Return which points lie in a region. One that is not stored is the whole domain."""
        if region not in self.fields:
            return np.ones(len(raster.cells), bool)
        return raster.values(self.fields[region]) > 0

    def control(self, raster: Raster) -> np.ndarray:
        """Return the control at the raster's points."""
        if not SCHEMES[self.scheme].follows_adjoint:
            return raster.values(self.fields["control"])
        # Its kinks lie inside the cells, so the stored vertex values would blur them.
        beta: np.ndarray | float = self.beta
        if "beta_weight" in self.fields:
            beta = self.beta * raster.values(self.fields["beta_weight"])
        adjoint = raster.values(self.fields["adjoint"])
        lower, upper = self.bounds(raster)
        u = projection.control(adjoint, self.alpha, beta, lower, upper)
        return np.where(self.within("control_region", raster), u, 0.0)

    def sets(self, raster: Raster) -> np.ndarray:
        """Return the `Set` of each point. Where a bound is 0, the control counts as zero."""
        u = self.control(raster)
        sets = np.where(u < 0, Set.NEGATIVE, Set.POSITIVE)
        for bound, member in zip(self.bounds(raster), (Set.LOWER, Set.UPPER), strict=True):
            if bound is not None:
                sets[np.isclose(u, bound, rtol=_AT_BOUND, atol=0)] = member
        sets[u == 0] = Set.ZERO
        sets[~self.within("control_region", raster)] = Set.UNCONTROLLED
        return sets


class View:
    """A scene on one plane, with `pixels` along the longer side.

    `box` holds its lower left and upper right corners, `sides` its width and height, and `pixel`
    the length of a pixel.
    """

    def __init__(self, scene: Scene, plane: Plane, pixels: int) -> None:
        self.scene = scene
        self.plane = plane
        self.box = scene.sampler.box[:, plane.axes]
        self.sides = self.box[1] - self.box[0]
        self.pixel = self.sides.max() / pixels
        counts = np.maximum(np.round(self.sides / self.pixel), _LEAST_PIXEL_SHARE * pixels)
        self.raster = scene.sampler.raster(plane, self.box, counts.astype(int))

    def values(self, name: str) -> np.ndarray:
        """Return a field's value at each pixel in the mesh."""
        return self.raster.values(self.scene.fields[name])

    @property
    def aspect(self) -> float:
        """The height over the width."""
        return self.sides[1] / self.sides[0]

    @property
    def place(self) -> str:
        """The equation of a 3D slice, such as "z = 0.5". It is empty in 2D."""
        if self.scene.mesh.dim == 2:
            return ""
        depth = np.ptp(self.scene.sampler.box[:, self.plane.normal])
        offset = format_coordinate(self.plane.offset, depth, digits=3)
        return f"{COORDINATES[self.plane.normal]} = {self.scene.labels.length_text(offset)}"
