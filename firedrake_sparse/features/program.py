"""A formula of the coordinates as a list of steps, in a few elementary operations."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..inputs.arithmetic import operate
from ..inputs.expressions import CONDITIONS, COORDINATES, Formula, Name, Operation

# How many of an operation's first operands are conditions.
_CONDITION_COUNTS = {"and": 2, "or": 2, "not": 1, "where": 1}


@dataclass(frozen=True)
class ProgramStep:
    """An operation on the results of earlier steps, which `operands` numbers.

    `number` is a constant's value, a coordinate's axis, a factor or an exponent.
    Every comparison is the operation "positive", which is 1 where its operand is above zero.
    """

    name: str
    operands: tuple[int, ...] = ()
    number: float = 0.0


class Program:
    """The steps of a formula. A part that occurs twice is computed once.

    `result` is the index of the step that gives the formula's value.
    """

    def __init__(self, formula: Formula, parameters: Mapping[str, float]) -> None:
        self.steps: list[ProgramStep] = []
        self._parameters = parameters
        self._indices: dict[ProgramStep, int] = {}
        self.has_parameters = False
        self.result = self._translate(formula)

    def values(
        self,
        points: np.ndarray,
        sides: Mapping[int, np.ndarray] | None = None,
        up_to: int | None = None,
    ) -> list[np.ndarray]:
        """Evaluate each step before `up_to`, at points whose first axis has the coordinates.

        `sides` may impose a sign on the operand of a step that jumps. It has ±1 where it does, and
        0 elsewhere.
        """
        values: list[np.ndarray] = []
        for index, step in enumerate(self.steps[:up_to]):
            if step.name == "coordinate":
                values.append(points[int(step.number)])
                continue
            operands = [values[each] for each in step.operands]
            if sides and index in sides:
                imposed = sides[index] * np.abs(operands[0])
                operands[0] = np.where(sides[index] == 0, operands[0], imposed)
            values.append(_apply(step, operands))
        return values

    def __call__(
        self, points: np.ndarray, sides: Mapping[int, np.ndarray] | None = None
    ) -> np.ndarray:
        """Evaluate the formula at points whose first axis has the coordinates."""
        return np.broadcast_to(self.values(points, sides)[self.result], points.shape[1:])

    # Each method below adds the steps that it needs, and returns the index of the last.

    def _translate(self, formula: Formula) -> int:
        """Add the steps of a whole formula, with operands before their operations."""
        # This does not recurse, since a sum that Python has built may be very deep.
        step_of: dict[int, int] = {}
        waiting = [formula]
        while waiting:
            node = waiting[-1]
            operands = node.operands if isinstance(node, Operation) else ()
            missing = [each for each in operands if id(each) not in step_of]
            if missing:
                waiting += missing
            else:
                waiting.pop()
                step_of[id(node)] = self._node(node, [step_of[id(each)] for each in operands])
        return step_of[id(formula)]

    def _node(self, node: Formula, operands: list[int]) -> int:
        if isinstance(node, Name):
            self.has_parameters = True
            return self._constant(self._parameters[node.name])
        if not isinstance(node, Operation):
            return self._constant(node)
        if node.name in COORDINATES:
            return self._step("coordinate", number=COORDINATES.index(node.name))
        # A number in the place of a condition is true where it is not zero.
        for place in range(_CONDITION_COUNTS.get(node.name, 0)):
            operand = node.operands[place]
            is_condition = isinstance(operand, Operation) and operand.name in CONDITIONS
            if not is_condition:
                operands[place] = self._operation("ne", operands[place], self._constant(0.0))
        return self._operation(node.name, *operands)

    def _operation(self, name: str, *operands: int) -> int:
        """Add one operation of a formula, written in elementary ones."""
        a = operands[0]
        b = operands[-1]
        match name:
            case "neg":
                return self._step("scale", a, number=-1.0)
            case "mul" | "and":
                return self._product(a, b)
            case "div":
                return self._product(a, self._step("reciprocal", b))
            case "pow":
                return self._power(a, b)
            case "sign":
                return self._sign(a)
            case "sqrt":
                return self._step("power", a, number=0.5)
            case "tan":
                return self._operation("div", self._step("sin", a), self._step("cos", a))
            case "log10":
                return self._step("scale", self._step("log", a), number=1 / math.log(10))
            case "min":
                return self._negative(self._step("max", self._negative(a), self._negative(b)))
            case "not":
                return self._difference(self._constant(1.0), a)
            case "or":
                neither = self._product(self._operation("not", a), self._operation("not", b))
                return self._operation("not", neither)
            case "lt":
                return self._less(a, b)
            case "gt":
                return self._less(b, a)
            case "le":
                return self._operation("not", self._less(b, a))
            case "ge":
                return self._operation("not", self._less(a, b))
            case "eq":
                return self._step("zero", self._difference(a, b))
            case "ne":
                return self._operation("not", self._operation("eq", a, b))
        return self._step(name, *operands)

    def _less(self, a: int, b: int) -> int:
        """Add the comparison a < b."""
        # A magnitude makes two comparisons, so that each face of a thin shell has its own.
        if self.steps[a].name == "abs":
            (inner,) = self.steps[a].operands
            return self._product(self._less(inner, b), self._less(self._negative(inner), b))
        if self.steps[b].name == "abs":
            (inner,) = self.steps[b].operands
            return self._operation("or", self._less(a, inner), self._less(a, self._negative(inner)))
        # A product is compared with zero through the signs of its factors.
        zero = ProgramStep("constant", number=0.0)
        if self.steps[a] == zero and self.steps[b].name == "mul":
            return self._step("positive", self._step("scale", self._sign(b), number=1.0))
        if self.steps[b] == zero and self.steps[a].name == "mul":
            return self._step("positive", self._step("scale", self._sign(a), number=-1.0))
        return self._step("positive", self._difference(b, a))

    def _sign(self, a: int) -> int:
        """Add the sign of a step."""
        # A product's level sets cross, and are never flat there. Those of its factors are.
        if self.steps[a].name == "mul":
            return self._product(*map(self._sign, self.steps[a].operands))
        return self._step("sign", a)

    def _product(self, a: int, b: int) -> int:
        if a == b:
            return self._step("power", a, number=2.0)
        if self.steps[a].name == "constant":
            return self._step("scale", b, number=self.steps[a].number)
        if self.steps[b].name == "constant":
            return self._step("scale", a, number=self.steps[b].number)
        return self._step("mul", a, b)

    def _power(self, base: int, exponent: int) -> int:
        if self.steps[exponent].name != "constant":
            return self._step("exp", self._product(exponent, self._step("log", base)))
        number = self.steps[exponent].number
        if number == 0:
            return self._constant(1.0)
        raised = base if abs(number) == 1 else self._step("power", base, number=abs(number))
        return raised if number > 0 else self._step("reciprocal", raised)

    def _negative(self, a: int) -> int:
        return self._operation("neg", a)

    def _difference(self, a: int, b: int) -> int:
        return self._step("add", a, self._negative(b))

    def _constant(self, value: float) -> int:
        return self._step("constant", number=float(value))

    def _step(self, name: str, *operands: int, number: float = 0.0) -> int:
        """Add a step unless it exists. One whose operands are all constants becomes a constant."""
        step = ProgramStep(name, operands, number)
        given = [self.steps[each] for each in operands]
        if given and all(each.name == "constant" for each in given):
            value = _apply(step, [np.array(each.number) for each in given])
            return self._constant(float(value))
        if step not in self._indices:
            self._indices[step] = len(self.steps)
            self.steps.append(step)
        return self._indices[step]


def _apply(step: ProgramStep, operands: list[np.ndarray]) -> np.ndarray:
    number = np.array(step.number)
    match step.name:
        case "constant":
            return number
        case "scale":
            return operate("mul", operands[0], number)
        case "power":
            return operate("pow", operands[0], number)
        case "positive":
            return operate("gt", operands[0], np.array(0.0))
        case "zero":
            return operate("eq", operands[0], np.array(0.0))
    return operate(step.name, *operands)
