"""α and β, the weights of the control's two costs, and γ, that of the limits' penalty."""

from dataclasses import dataclass, replace

import firedrake as fd

from ..forms.control import ControlForm
from ..inputs.problem import Problem


@dataclass(frozen=True)
class CostWeights:
    """The α and β that a solve starts from, or has ended with.

    They are the problem's, with two exceptions. α = 0 is approached by small positive values, and
    under a budget β is the multiplier that has to be found. `gamma` is 0 until a limit presses.
    """

    alpha: float
    beta: float
    gamma: float = 0.0

    @classmethod
    def of(cls, problem: Problem, nearby: "CostWeights | None" = None) -> "CostWeights":
        """The problem's own. What it leaves open is taken from a `nearby` problem, or is 0."""
        nearby = nearby or cls(0.0, 0.0)
        alpha = problem.alpha or nearby.alpha
        beta = nearby.beta if problem.beta is None else problem.beta
        return cls(float(alpha), float(beta), nearby.gamma if problem.limits else 0.0)

    def given_to(self, control: ControlForm) -> ControlForm:
        """The control's form with these weights, as Constants, which need no new kernels."""
        return replace(control, alpha=fd.Constant(self.alpha), beta=fd.Constant(self.beta))
