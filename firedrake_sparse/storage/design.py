"""What the search for a layout has found, and the problems that follow from it."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

from ..inputs.actuators import GivenActuator
from ..inputs.boundary import Boundary
from ..inputs.domain import Domain
from ..inputs.problem import Problem
from ..inputs.simulations import tables_without_control
from .actuators import Actuator, totals_by_case
from .course import Course, as_time_table
from .drawing import Drawing


@dataclass(frozen=True)
class Attempt:
    """The best layout that was found with so many actuators, on the search's mesh.

    It has no misfit without a target. `excess` is by how much it fails a limit, if it does.
    """

    count: int
    rms: float | None
    worst: float | None
    total: float
    excess: float | None = None


@dataclass(frozen=True)
class Design:
    """A layout's shapes, as the keys that make given actuators of them.

    `regions` and `boundaries` add to those of the domain. `insulated` lists the sides that were so
    as parts of `control_boundary`. No layout has a root mean square misfit below `bound`, which is
    None if it is not known. On the search's mesh, `searched` has this layout's, and that bound.
    """

    regions: dict[str, Any]
    boundaries: dict[str, Any]
    insulated: list[str]
    actuators: dict[str, dict[str, Any]]
    drawing: Drawing
    attempts: list[Attempt]
    bound: float | None
    searched: tuple[float | None, float | None]

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Design":
        keys = dict(record)
        keys["drawing"] = Drawing.from_record(record["drawing"])
        keys["attempts"] = [Attempt(**each) for each in record["attempts"]]
        return cls(**keys)

    def beside(self, rms: float) -> "Design":
        """Lower the bound by the share that a finer mesh, where it has this misfit, takes off."""
        searched_rms, bound = self.searched
        if bound is None or searched_rms is None or rms >= searched_rms:
            return replace(self, bound=bound)
        return replace(self, bound=bound * rms / searched_rms)

    def as_summary(self) -> dict[str, Any]:
        """Return the entry of summary.json."""
        chosen = self.regions | self.boundaries
        return {
            "shapes": {name: chosen[name] for name in self.actuators},
            "bound": self.bound,
            "attempts": [asdict(each) for each in self.attempts],
        }

    def domain_of(self, domain: Domain) -> Domain:
        """Return the domain with the shapes cut into it."""
        regions = {**domain.regions, **self.regions}
        return replace(domain, regions=regions, boundaries={**domain.boundaries, **self.boundaries})

    def problem_of(self, problem: Problem) -> Problem:
        """Return the problem with the shapes as given actuators."""
        boundary = dict(problem.boundary)
        boundary.update((tag, Boundary(neumann=0)) for tag in self.insulated)
        actuators = {name: GivenActuator(**keys) for name, keys in self.actuators.items()}
        replaced: dict[str, Any] = dict.fromkeys(
            ("layout", "lower", "upper", "control_region", "control_boundary")
        )
        return replace(problem, actuators=actuators, boundary=boundary, **replaced)

    def as_loads(
        self, tables: Mapping[str, Any], rows: Sequence[Actuator], course: Course | None = None
    ) -> dict[str, Any]:
        """Return a problem's tables with the shapes as loads, of these totals or schedules."""
        by_name = {row["name"]: row for row in rows}
        found, _ = tables_without_control(tables)
        domain = dict(found["domain"])
        for kind, added in (("regions", self.regions), ("boundaries", self.boundaries)):
            if added:
                domain[kind] = domain.get(kind, {}) | added
        found["domain"] = domain
        found["problem"].pop("control_boundary", None)
        if self.insulated:
            conditions = {tag: {"neumann": 0} for tag in self.insulated}
            found["boundary"] = found.get("boundary", {}) | conditions
        found["loads"] = dict(found.get("loads", {}))
        for name in self.actuators:
            place = "region" if name in self.regions else "boundary"
            total = as_time_table(course, name) if course else _total_of(by_name[name], found)
            found["loads"][name] = {place: name, "total": total}
        return found

    def drawing_of(self, totals: Mapping[str, float]) -> Drawing:
        """Return the drawing, without the shapes that these totals leave off."""
        shapes = [shape for shape in self.drawing.shapes if totals[shape.name]]
        return replace(self.drawing, shapes=shapes)


def _total_of(row: Actuator, tables: dict[str, Any]) -> float | str:
    """Return its total. With cases, that is a parameter, which this adds to the tables."""
    by_case = totals_by_case(row)
    if not by_case:
        return row["total"]
    parameter = row["name"]
    while parameter in {**tables.get("parameters", {}), **tables.get("data", {})}:
        parameter += "_total"
    tables["parameters"] = tables.get("parameters", {}) | {parameter: row["total"]}
    tables["cases"] = {
        name: case | {"parameters": case.get("parameters", {}) | {parameter: by_case[name]}}
        for name, case in tables["cases"].items()
    }
    return parameter
