"""All that talks to gmsh."""
