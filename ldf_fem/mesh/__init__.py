"""Meshes of simplices and of time, their refinement, and the elements on them."""
