"""Compiled forms, assembly on the free unknowns, and linear solvers."""
