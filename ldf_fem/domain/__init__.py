"""Domains: shapes, mesh files, and the simplex meshes made from them."""
