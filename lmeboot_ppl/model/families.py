"""Response families and their links."""

from __future__ import annotations

from dataclasses import dataclass

# The first link of each family is its default.
LINKS = {
    "gaussian": ("identity", "log", "inverse"),
    "binomial": ("logit", "probit", "cloglog"),
    "poisson": ("log", "identity", "sqrt"),
    "gamma": ("log", "inverse", "identity"),
    "negative_binomial": ("log",),
    "inverse_gaussian": ("inverse_squared", "inverse", "log", "identity"),
    "quasibinomial": ("logit", "probit", "cloglog"),
    "quasipoisson": ("log", "identity", "sqrt"),
}

_SCALE_SITES = {
    "gaussian": "sigma",  # Var y = sigma² / w
    "gamma": "shape",  # Var y = μ² / (shape w)
    "negative_binomial": "shape",  # Var y = μ + μ² / shape
    "inverse_gaussian": "dispersion",  # Var y = dispersion μ³ / w
    "quasibinomial": "dispersion",
    "quasipoisson": "dispersion",
}


@dataclass(frozen=True)
class Family:
    name: str = "gaussian"
    link: str = "identity"

    @property
    def linear(self) -> bool:
        """Whether the response is its linear predictor plus a Gaussian error."""
        return (self.name, self.link) == ("gaussian", "identity")

    @property
    def scale_site(self) -> str | None:
        """The name of the family's own parameter, if it has one."""
        return _SCALE_SITES.get(self.name)
