"""Reaching a tolerance: solve, estimate, refine."""
