"""Labelled replicates, their intervals and their storage."""
