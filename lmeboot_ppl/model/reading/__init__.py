"""Read a NumPyro program: as a design where it verifiably is one, and else as its own density."""

from .build import from_program

__all__ = ["from_program"]
