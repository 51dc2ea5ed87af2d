"""Coverage studies: how often each interval holds the truth, over simulated data sets."""

from .departures import Departure
from .result import Coverage
from .study import coverage

__all__ = ["Coverage", "Departure", "coverage"]
