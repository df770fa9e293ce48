"""Optimisation models and the bridges to linopy and the solvers."""
