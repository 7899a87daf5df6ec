"""What a run's figures are called, and their units. A unit that is not known is ""."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ..inputs.expressions import COORDINATES
from ..inputs.units import Units, heading, with_unit
from ..storage.summary import Flow


def has_shapes(tables: Mapping[str, Any]) -> bool:
    """Return whether a stored problem's actuators have shapes, which were given or placed."""
    return bool(tables.get("actuators") or tables.get("layout"))


def is_simulation(tables: Mapping[str, Any]) -> bool:
    """Return whether a stored problem has no control."""
    has_control = "alpha" in tables.get("problem", {}) or has_shapes(tables)
    return "problem" in tables and not has_control


@dataclass(frozen=True)
class Labels:
    """The words and units of one run. `dim` is None if nothing that is stored tells it.

    `side_loads` names the loads that enter through a side.
    """

    units: Units = field(default_factory=Units)
    dim: int | None = None
    acts_on_boundary: bool = False
    side_loads: frozenset[str] = frozenset()
    has_time: bool = False

    @classmethod
    def stored(cls, tables: Mapping[str, Any], dim: int | None) -> "Labels":
        """Return the labels of a resolved problem file."""
        on_sides = any("boundary" in each for each in tables.get("actuators", {}).values())
        acts_on_boundary = on_sides or "control_boundary" in tables.get("problem", {})
        loads = tables.get("loads", {})
        side_loads = frozenset(name for name, load in loads.items() if "boundary" in load)
        return cls(
            Units(**tables.get("units", {})), dim, acts_on_boundary, side_loads, "time" in tables
        )

    @property
    def has_units(self) -> bool:
        return self.units != Units()

    @property
    def state_name(self) -> str:
        return self.units.state_name

    @property
    def misfit_name(self) -> str:
        return f"{self.state_name} − target"

    def shown_state(self, has_cases: bool) -> str:
        """Return the name of the state that a picture of the whole run shows."""
        if self.has_time:
            return f"{self.state_name} at the end"
        return f"highest {self.state_name} of all cases" if has_cases else self.state_name

    @property
    def highest_name(self) -> str:
        return "hottest" if self.units.is_temperature else "highest"

    @property
    def of_total(self) -> str:
        """The unit of a flow, of an actuator's total and of ‖u‖₁."""
        return self.units.of_total(self.dim) if self.dim else ""

    @property
    def of_energy(self) -> str:
        return self.units.of_energy(self.dim) if self.dim else ""

    @property
    def of_control(self) -> str:
        return self.units.of_density(self.dim, not self.acts_on_boundary) if self.dim else ""

    def of_size(self, is_side: bool) -> str:
        """Return the unit of a side's size, or else of a region's."""
        return self.units.of_size(self.dim - is_side) if self.dim else ""

    def is_on_side(self, flow: Flow) -> bool:
        """Return whether a flow of the balance passes through facets, and not into cells."""
        if flow["kind"] == "control":
            return self.acts_on_boundary
        if flow["kind"] == "load":
            return flow["name"] in self.side_loads
        return flow["kind"] in ("boundary", "contact")

    def of_key(self, key: str) -> str:
        """Return the unit of a problem's key, such as "problem.budget", if it has a plain one."""
        table = key.partition(".")[0]
        if key == "time.end":
            return self.units.of_time
        if table == "limits":
            return self.units.of_state if key.endswith((".lower", ".upper")) else ""
        if table not in ("problem", "boundary", "loads", "contacts"):
            return ""
        film = self.units.of_transfer(is_distributed=False)
        by_name = {
            "budget": self.of_total,
            "total": self.of_total,
            "lower": self.of_control,
            "upper": self.of_control,
            "target": self.units.of_state,
            "dirichlet": self.units.of_state,
            "ambient": self.units.of_state,
            "source": self.units.of_density(self.dim, True) if self.dim else "",
            "neumann": self.units.of_flux,
            "robin": film,
            "h": film,
            "conductance": film,
        }
        is_plain = table != "problem" or key.count(".") == 1
        return by_name.get(key.rpartition(".")[2], "") if is_plain else ""

    def length_title(self, name: str) -> str:
        return heading(name, self.units.of_length)

    def state_title(self, name: str | None = None) -> str:
        """Return the title of the state, or of another figure in its unit."""
        return heading(name or self.state_name, self.units.of_state)

    def coordinate_title(self, axis: int) -> str:
        return self.length_title(COORDINATES[axis])

    def length_text(self, figure: str) -> str:
        return with_unit(figure, self.units.of_length)

    def state_text(self, figure: str) -> str:
        return with_unit(figure, self.units.of_state)

    def time_text(self, time: float) -> str:
        return with_unit(f"t = {time:.4g}", self.units.of_time)

    def total_text(self, figure: str) -> str:
        return with_unit(figure, self.of_total)
