"""Bootstrap inference for mixed models, with NumPyro and ArviZ."""

from .analysis.compare import compare_intervals, plot_intervals
from .bootstrap import bootstrap, resample
from .datasets import load_dataset
from .fit import Fit, fit
from .results.bootstrap import Bootstrap, combine, load
from .schemes import REB, Case, Parametric, Residual, Wild

__version__ = "0.1.0"

__all__ = [
    "REB",
    "Bootstrap",
    "Case",
    "Fit",
    "Parametric",
    "Residual",
    "Wild",
    "bootstrap",
    "combine",
    "compare_intervals",
    "fit",
    "load",
    "load_dataset",
    "plot_intervals",
    "resample",
]
