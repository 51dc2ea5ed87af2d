"""What all figures share."""

from __future__ import annotations

import textwrap
from typing import Any

INK = "#222222"
# Okabe and Ito's palette, which readers with colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
# Text properties under which matplotlib reads no markup in a user's label.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}


def wrapped(label: str, width: int) -> str:
    return textwrap.fill(label, width, max_lines=3, placeholder="…") if len(label) > width else label
