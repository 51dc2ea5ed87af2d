"""Tests, lineups, comparisons and studies: short programs over fits and schemes."""
