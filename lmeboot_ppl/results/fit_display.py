"""How a fit prints, in a terminal and in a notebook."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from html import escape

import numpy as np
import pandas as pd

from .layout import plain_labels, term_labels

_MAX_ROWS = 60


@dataclass(frozen=True)
class FitReport:
    heading: Mapping[str, str]
    values: Mapping[str, np.ndarray]  # by site, as a batch of one
    standard_errors: Mapping[str, np.ndarray]
    axes: Mapping[str, list[np.ndarray]]  # the labels of each site's dimensions
    notes: list[str]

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
        terms, rows = [], []
        for site, values in self.values.items():
            terms += term_labels(site, [plain_labels(axis) for axis in self.axes[site]])
            errors = self.standard_errors.get(site, np.full(values.shape, np.nan))
            for value, error in zip(values.ravel(), errors.ravel(), strict=True):
                rows.append(
                    [f"{value:.6g}", *([f"{error:.4g}", f"{value / error:.2f}"] if error > 0 else ["", ""])]
                )
        return pd.DataFrame(rows, index=terms, columns=["estimate", "se", "t"])
