from . import plots as plots
from .common.errors import InputError as InputError
from .common.errors import SolverError as SolverError
from .common.errors import SparseError as SparseError
from .common.errors import StoppedError as StoppedError
from .estimators.control_error import ControlEstimate as ControlEstimate
from .estimators.control_error import estimate_control_error as estimate_control_error
from .estimators.indicators import marking_indicator as marking_indicator
from .estimators.marking import mark as mark
from .estimators.residual import Estimate as Estimate
from .estimators.residual import estimate as estimate
from .estimators.true_error import ErrorNorms as ErrorNorms
from .estimators.true_error import true_error as true_error
from .inputs.domain import Domain as Domain
from .inputs.problem import Boundary as Boundary
from .inputs.problem import Exact as Exact
from .inputs.problem import Problem as Problem
from .loop.adapt import adapt as adapt
from .loop.level import Level as Level
from .meshes.refinement import make_mesh as make_mesh
from .meshes.refinement import refine as refine
from .runs.restore import Run as Run
from .runs.restore import load as load
from .runs.sweeps import sweep as sweep
from .solvers.solution import Solution as Solution
from .solvers.system import solve as solve

__version__: str
