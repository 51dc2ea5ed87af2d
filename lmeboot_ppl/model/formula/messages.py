"""Pieces that refusals and warnings share."""

from __future__ import annotations

import difflib
from collections.abc import Iterable


def listing(items: Iterable[object], most: int = 8) -> str:
    shown = [repr(str(item)) for item in items]
    rest = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def nearest(name: str, names: Iterable[str]) -> str | None:
    """The name that was most likely meant, seeing through case, outer spaces and a byte-order mark."""

    def fold(text: str) -> str:
        return text.removeprefix("ï»¿").strip("\ufeff\u200b").strip().casefold()

    folded = {fold(other): other for other in names}
    matches = difflib.get_close_matches(fold(name), folded, n=1)
    return folded[matches[0]] if matches else None
