"""How often a run's finest meshes are subdivided. That never depends on the number of ranks."""

from ..geometry.lattice import children_after
from ..inputs.options import MOST_SUBDIVISIONS, Options

# Unless the user chooses, a predictive run is subdivided if it will reach this many cells.
_FROM_CELLS = 900_000
# Its graded mesh then keeps this many cells, and this many times those of the first mesh. A smaller
# one could not follow the indicators closely.
_LEAST_GRADED_CELLS = 100_000
_LEAST_GROWTH = 4
# One graded cell stands for at most this many. Rank 0's share is small enough by then.
_MOST_CHILDREN = 64


def final_subdivisions(options: Options, dim: int, cells: float, first_cells: int = 0) -> int:
    """The subdivisions of a run that goes from a mesh of `first_cells` to one of `cells`."""
    if options.subdivisions is not None:
        return int(options.subdivisions)
    if options.chosen_marking != "predictive" or cells < _FROM_CELLS:
        return 0
    least_graded = max(_LEAST_GRADED_CELLS, _LEAST_GROWTH * first_cells)
    most_children = min(cells / least_graded, _MOST_CHILDREN)
    choices = range(1, MOST_SUBDIVISIONS + 1)
    return sum(children_after(dim, times) <= most_children for times in choices)
