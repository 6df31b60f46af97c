"""Integrals of profiles that the mesh does not follow."""
