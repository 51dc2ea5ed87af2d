"""Wording that warnings and refusals share."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Iterable


def warn(message: str) -> None:
    """Warn at the user's own line, however deep in the package the cause was found."""
    package = __name__.partition(".")[0]
    frame, depth = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == package:
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, UserWarning, stacklevel=depth)


def listing(items: Iterable[object], limit: int = 8) -> str:
    words = [str(item) for item in items]
    rest = f" and {len(words) - limit} more" if len(words) > limit else ""
    return ", ".join(words[:limit]) + rest
