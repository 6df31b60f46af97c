"""Pictures of a result. Matplotlib and PyVista are loaded only by the rank that draws."""

from ldf_fem.plot.pictures import (
    animate,
    gallery,
    html,
    modes_picture,
    overview,
    scan_chart,
    show,
)
from ldf_fem.plot.renderer import RenderingError

__all__ = [
    "RenderingError",
    "animate",
    "gallery",
    "html",
    "modes_picture",
    "overview",
    "scan_chart",
    "show",
]
