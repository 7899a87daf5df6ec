"""The tables and keys of problem files and sweep files. Their meaning is checked where it is defined."""

import typing
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, ConfigDict, Field, PlainSerializer, PlainValidator, ValidationError, field_validator

from ..errors import InputError, unknown
from ..options import Options, as_limit
from ..problem import Problem, as_number, constant_value


def _number(value: Any) -> float:
    return as_number(value, "")


def _datum(value: Any) -> float | str:
    number = constant_value(value, "")
    return value if number is None else number


def _by_region(value: Any) -> Any:
    # Problem checks the entries, and names the region of a faulty one.
    return value if isinstance(value, dict) else _datum(value)


def _tags(value: Any) -> Any:
    if not all(type(tag) in (str, int) for tag in (value if isinstance(value, list) else [value])):
        raise InputError(f"must be a name, a whole number, or a list of them, not {value!r}.")
    return value


Number = Annotated[float, PlainValidator(_number)]
Limit = Annotated[Any, PlainValidator(lambda value: as_limit(value, ""))]
Datum = Annotated[Any, PlainValidator(_datum)]
# Problem checks these, since inf is a valid way to say that there is no bound.
Bound = Annotated[Any, PlainValidator(lambda value: value if isinstance(value, float) else _datum(value))]
Coefficient = Annotated[Any, PlainValidator(_by_region)]
Tags = Annotated[Any, PlainValidator(_tags)]
Ring = list[Annotated[list[Number], Field(min_length=2, max_length=2)]]


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid")


class DomainTable(Table):
    shape: str | None = None
    polygon: Ring | None = None
    holes: list[Ring] | None = None
    regions: Annotated[dict[str, Ring] | None, PlainSerializer(lambda value: value)] = None
    file: str | None = None
    maxh: Number | None = None
    scale: Number | None = None
    contact: str | None = None
    boundaries: dict[str, Any] | None = None

    @field_validator("regions", mode="wrap")
    @classmethod
    def _rings_of_a_polygon(cls, value: Any, as_rings: Any, known: Any) -> Any:
        """Domain checks a file's regions."""
        return value if known.data.get("polygon") is None and isinstance(value, dict) else as_rings(value)


class ProblemTable(Table):
    alpha: Number
    beta: Number
    lower: Bound = None
    upper: Bound = None
    target: Datum = None
    source: Datum = None
    diffusion: Coefficient = Problem.diffusion
    reaction: Coefficient = Problem.reaction
    control_region: Tags = None
    observation_region: Tags = None


class BoundaryTable(Table):
    dirichlet: Datum = None
    neumann: Datum = None
    robin: Datum = None


class ExactTable(Table):
    state: Datum
    adjoint: Datum


class AdaptTable(Table):
    scheme: str = Options.scheme
    marking: str = Options.marking
    theta: Number = Options.theta
    indicator: str | None = None
    weights: dict[str, Number] | None = None
    max_dofs: Limit | None = None
    max_levels: Limit | None = None
    tol: Number | None = None
    control_tol: Number | None = None
    control_rtol: Number | None = None


class SolverTable(Table):
    kind: str = Options.solver
    options: dict[str, bool | int | float | str] | None = None


class OutputTable(Table):
    fields: str = "last"
    report: bool = True
    errors: bool = Options.errors
    checkpoint: bool = True


class ProblemFile(Table):
    domain: DomainTable
    problem: ProblemTable
    boundary: dict[str, BoundaryTable] | None = None
    exact: ExactTable | None = None
    adapt: AdaptTable = AdaptTable()
    solver: SolverTable = SolverTable()
    output: OutputTable = OutputTable()


class SweepFile(Table):
    problem: str
    set: dict[str, Any] = {}
    grid: dict[str, Any]


T = TypeVar("T", bound=Table)


def validated(model: type[T], tables: dict[str, Any]) -> T:
    """Report every fault at once, each with its key."""
    try:
        return model.model_validate(tables)
    except ValidationError as error:
        faults = sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        raise InputError("\n".join(dict.fromkeys(_describe(model, fault) for fault in faults[:20]))) from None


def _describe(model: type[Table], fault: Any) -> str:
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in fault["loc"]).lstrip(".")
    match fault["type"]:
        case "extra_forbidden":
            *tables, name = fault["loc"]
            homes = [table for table in model.model_fields if name in (table, *keys_of(model, [table]))]
            advice = f"it belongs in [{homes[0]}]." if homes else unknown("key", name, keys_of(model, tables))
            return f"{key}: unknown key here; {advice}" if homes else f"{key}: {advice}"
        case "missing":
            return f"{key}: is required."
        case "value_error":
            return f"{key}: {str(fault['ctx']['error']).removeprefix(': ')}"
        case "model_type" | "dict_type":
            return f"{key}: must be a table, not {fault['input']!r:.60}."
        case "too_long" | "too_short":
            return f"{key}: a corner is [x, y], with a point in decimals and not a comma; found {fault['input']!r:.60}."
    return f"{key}: {fault['msg'].replace('Input should', 'must')}, not {fault['input']!r:.60}."


def keys_of(model: type[Table], path: list[Any]) -> list[str]:
    """The keys of the table at this path. No table holds another directly, so the first step decides."""
    kinds: list[Any] = [model.model_fields[path[0]].annotation] if path else [model]
    while kinds:
        kind = kinds.pop()
        if isinstance(kind, type) and issubclass(kind, Table):
            return list(kind.model_fields)
        kinds += typing.get_args(kind)
    return []
