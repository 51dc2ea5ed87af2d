"""A lineup, which keeps its answer until it is asked."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Lineup:
    """The result of `lineup`. `data` has the columns `panel`, then the horizontal and the vertical values."""

    def __init__(self, data: pd.DataFrame, position: int, qq: bool) -> None:
        self.data, self._position, self._qq = data, position, qq
        self._axes = tuple(data.columns[1:])

    def plot(self, *, figsize: tuple[float, float] | None = None) -> Figure:
        """All the panels, numbered from 1."""
        from ..plots.lineup import lineup_figure

        return lineup_figure(self.data, self._axes[0], self._axes[1], self._qq, figsize)

    def reveal(self) -> int:
        """The number of the panel that shows the observed data."""
        return self._position

    def __repr__(self) -> str:
        x, y = self._axes
        return f"<Lineup of {self.data['panel'].nunique()} panels, {y} against {x}: plot(), choose, reveal()>"
