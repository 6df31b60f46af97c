"""A user's fine mesh as a geometry: its boundary and groups, with cells of our own inside."""
