"""What warnings and refusals share: a place at the user's own line, and their wording."""

from __future__ import annotations

import difflib
import sys
import warnings
from collections.abc import Iterable
from pathlib import Path

_PACKAGE = str(Path(__file__).parent)


def warn(message: str) -> None:
    frame, level = sys._getframe(), 1
    while frame.f_back and (
        frame.f_code.co_filename.startswith(_PACKAGE) or frame.f_globals["__name__"] == "functools"
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


def listing(items: Iterable[object], most: int = 8) -> str:
    words = [str(item) for item in items]
    return ", ".join(words[:most]) + (f" and {len(words) - most:,} more" if len(words) > most else "")


def quoted(names: Iterable[object], most: int = 8) -> str:
    return listing((repr(str(name)) for name in names), most)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def nearest(name: str, names: Iterable[str]) -> str | None:
    """The name that was most likely meant, seeing through case, outer spaces and a byte-order mark."""

    def fold(text: str) -> str:
        return text.removeprefix("ï»¿").strip("\ufeff\u200b").strip().casefold()

    folded = {fold(other): other for other in names}
    matches = difflib.get_close_matches(fold(name), folded, n=1)
    return folded[matches[0]] if matches else None
