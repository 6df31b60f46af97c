"""A Matplotlib figure that is laid out in inches, row by row, and cropped to what is on it."""

import io
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox
from PIL import Image

_STYLE: dict[Any, Any] = {
    "font.family": ["STIXGeneral", "DejaVu Sans"],
    "font.size": 11,
    "mathtext.fontset": "stix",
    "axes.titlesize": 11,
    "axes.titley": 1.0,
    "axes.linewidth": 0.6,
    "axes.formatter.limits": (-3, 4),
    "axes.formatter.use_mathtext": True,
    "xtick.labelsize": 9,
    "ytick.labelsize": 9,
    "legend.fontsize": 9,
    "legend.frameon": False,
    "lines.linewidth": 1.4,
    "pdf.fonttype": 42,
}


STEADY_NAMES = "steady state", "optimal"

# As fractions of a colour scale. A plateau at a round level would be scribbled on.
ISOLINES = [level / 12 + 1e-4 for level in range(1, 12)]


def house_style() -> AbstractContextManager[None]:
    """The settings to draw under; the user's own come back afterwards."""
    return matplotlib.style.context(["default", _STYLE])


class Sheet:
    """Rows of axes, from the top down."""

    def __init__(self, dpi: int) -> None:
        # One inch square, so that fractions of the figure are inches; axes may lie outside it.
        self.figure, self.dpi = Figure(figsize=(1, 1), dpi=dpi), dpi
        FigureCanvasAgg(self.figure)
        self._top = 0.0
        self._crop: Bbox | None = None

    def row(self, sizes: list[tuple[float, float]], gap: float, below: float = 0.85) -> list[Axes]:
        """Axes of these widths and heights side by side, with room `below` them."""
        axes, left, tallest = [], 0.0, max(height for _, height in sizes)
        for width, height in sizes:
            bottom = self._top - (tallest + height) / 2
            axes.append(self.figure.add_axes((left, bottom, width, height)))
            left += width + gap
        self._top -= tallest + below
        return axes

    def title(self, text: str, alarming: bool = False) -> None:
        """Head the sheet with plain text."""
        middle = Bbox.union([axes.get_position() for axes in self.figure.axes]).x1 / 2
        colour = "#b00020" if alarming else "black"
        self.figure.text(middle, 0.45, text, size=14, color=colour, ha="center", parse_math=False)

    def save(self, file: Path | io.BytesIO, kind: str) -> None:
        """Write the sheet; every later copy has the size of the first."""
        with house_style():
            self._crop = self._crop or self.figure.get_tightbbox().padded(0.1)
            self.figure.savefig(file, format=kind, dpi=self.dpi, bbox_inches=self._crop)

    def image(self) -> Image.Image:
        self.save(tiff := io.BytesIO(), "tiff")
        return Image.open(tiff).convert("RGB")


def colour_bar(panels: list[Axes], scale: ScalarMappable, label: str, **options: Any) -> None:
    """One bar to the right of all these panels."""
    box, figure = Bbox.union([axes.get_position() for axes in panels]), panels[0].figure
    height = min(max(box.height, 1.0), 3.6)
    bar = figure.add_axes((box.x1 + 0.12, box.y1 - (box.height + height) / 2, 0.12, height))
    figure.colorbar(scale, cax=bar, **options).set_label(label, rotation=0, ha="left", va="center")
    bar.yaxis.set_offset_position("left")


def moment(t: float) -> str:
    """A frame's label."""
    if t == -np.inf:
        return r"$\bar\rho$, $t \to {-}\infty$"
    digits = 6 if float(f"{t:.6g}") == t else 3
    return r"$\rho_f$, $t = 0$" if t == 0 else f"$t = {number(t, digits)}$"


def number(value: float, digits: int) -> str:
    """A number as mathematics, with a power of ten if it needs one."""
    mantissa, _, exponent = f"{float(f'{value:.{digits}g}'):.{max(digits, 4)}g}".partition("e")
    return rf"{mantissa}{{\times}}10^{{{int(exponent)}}}" if exponent else mantissa
