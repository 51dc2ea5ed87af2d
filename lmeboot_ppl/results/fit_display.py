"""How a fit prints, in a terminal and in a notebook."""

from __future__ import annotations

from html import escape
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .layout import plain_labels, term_labels

if TYPE_CHECKING:
    from ..model.description import Model
    from ..model.parameters import Parameters

_MAX_ROWS = 60


class FitReport:
    def __init__(
        self,
        model: Model,
        parameters: Parameters,
        method: str,
        engine: str,
        deviance: float,
        notes: list[str],
    ) -> None:
        design, self._sites, self._parameters = model.design, model.sites, parameters
        self.notes = [*model.notes, *filter(None, notes)]
        self.heading = {"Model": model.source.title}
        if model.general is None:
            self.heading["Family"] = f"{design.family.name}, {design.family.link} link"
        self.heading["Method"] = f"{method} (engine: {engine})"
        clusters = [f"{grouping.size:,} of {grouping.name}" for grouping in design.groupings]
        self.heading["Data"] = ", ".join([f"{design.nobs:,} rows", *clusters])
        if np.isfinite(deviance):
            self.heading["Deviance"] = f"{deviance:.4f}" + " (the REML criterion)" * (method == "REML")
        if (roles := getattr(model.sites, "roles", None)) is not None:
            self.heading |= roles(method)
        if design.groupings and not model.mixed:
            self.notes.append("These standard errors ignore the clusters. The bootstrap's do not.")

    def text(self) -> str:
        width = max(map(len, self.heading)) + 2
        heading = [f"  {key + ':':<{width}}{value}" for key, value in self.heading.items()]
        notes = ["", *(f"Note: {note}" for note in self.notes)] if self.notes else []
        table = [line.rstrip() for line in self._table().to_string(max_rows=_MAX_ROWS).splitlines()]
        return "\n".join(["Fit", *heading, "", *table, *notes])

    def html(self) -> str:
        heading = "<br>".join(f"{key}: <code>{escape(value)}</code>" for key, value in self.heading.items())
        notes = "<br>".join(f"Note: {escape(note)}" for note in self.notes)
        # The classes keep MathJax from reading a pair of dollar signs in a label as mathematics.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p><strong>Fit</strong><br>{heading}</p>'
            f"{self._table().to_html(escape=True, border=0, max_rows=_MAX_ROWS)}<p>{notes}</p></div>"
        )

    def _table(self) -> pd.DataFrame:
        sites, terms, rows = self._sites, [], []
        standard_errors = sites.standard_errors(self._parameters)
        for site, values in sites.values(self._parameters).items():
            terms += term_labels(site, [plain_labels(sites.coords[axis]) for axis in sites.dims[site]])
            errors = standard_errors.get(site, np.full(values.shape, np.nan))
            for value, error in zip(values.ravel(), errors.ravel(), strict=True):
                rows.append(
                    [f"{value:.6g}", *([f"{error:.4g}", f"{value / error:.2f}"] if error > 0 else ["", ""])]
                )
        return pd.DataFrame(rows, index=terms, columns=["estimate", "se", "t"])
