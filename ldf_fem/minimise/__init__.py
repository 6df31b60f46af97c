"""The minima of the action on one discretisation."""
