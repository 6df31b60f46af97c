"""Minimising the action to a tolerance, and the result."""
