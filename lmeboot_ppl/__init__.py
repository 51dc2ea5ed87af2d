"""Bootstrap inference for mixed models, with NumPyro and ArviZ."""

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
    "fit",
    "load",
    "load_dataset",
    "resample",
]
