"""Large-deviation functions of boundary-driven diffusive systems, with DOLFINx."""

__version__ = "1.0.0"
