"""Estimators that search over a program's own sites: the general Laplace engine, and MAP for a design."""
