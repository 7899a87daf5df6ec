"""What is observed. The misfit is the sum of a list of observations, each of one kind."""

from .base import Observation
from .region import InRegion
from .sensors import AtSensors
from .side import OnSide

# Each kind looks for its own keys in a problem.
KINDS: list[type[Observation]] = [InRegion, OnSide, AtSensors]
