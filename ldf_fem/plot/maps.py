"""2d and 3d fields: rendered by PyVista, and framed and labelled by Matplotlib."""

import functools

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import Normalize, to_rgb
from scipy.spatial import KDTree

from ldf_fem.mesh.field import Field, covered
from ldf_fem.mesh.simplices import SimplexMesh
from ldf_fem.mesh.space import Nodes
from ldf_fem.plot import renderer
from ldf_fem.plot.outline import Border, borders
from ldf_fem.plot.sheet import ISOLINES, STEADY_NAMES, Sheet, colour_bar, moment
from ldf_fem.plot.story import Film, Story
from ldf_fem.plot.surface import Surface, View, focus

_MARGIN = 0.1  # inches between the domain and its axes
_TITLE_WIDTH = 1.3
_OVERSAMPLING = 1.5
_ARROW_SPACING = 0.17  # inches
_LINE_GRID = 90


class Stage:
    """A domain, seen the same way in every panel."""

    def __init__(
        self, mesh: SimplexMesh, contacts: dict[str, np.ndarray], centre: np.ndarray | None = None
    ) -> None:
        self.view = View(mesh, centre)
        self.borders = borders(mesh, contacts, self.view)
        self.surface = functools.cache(functools.partial(Surface, view=self.view))
        self._shape = self.view.high - self.view.low

    @staticmethod
    def of(film: Film) -> "Stage":
        """The stage whose slices pass through the fluctuation."""
        history, steady = film.history, film.history.nodes.field(film.history.steady)
        centre = focus(steady, history.final[history.nodes.of_cell])
        return Stage(steady.mesh, history.contacts, centre)

    def size(self, side: float) -> tuple[float, float]:
        """The inches of a panel that is about as prominent as a square of this side."""
        elongation = self._shape.max() / self._shape.min()
        width, height = side * min(elongation**0.5, 1.9) * self._shape / self._shape.max()
        return width + 2 * _MARGIN, height + 2 * _MARGIN

    def panels(self, sheet: Sheet, count: int, side: float = 2.0) -> list[Axes]:
        """A block of panels, with ticks along its outside."""
        size = self.size(side)
        gap = max(0.2, _TITLE_WIDTH - size[0])
        most = max(2, int((5.0 if count > 6 else 4.2) * (side + 2 * _MARGIN) / (size[0] + gap)))
        rows = -(-count // most)
        columns, panels = -(-count // rows), list[Axes]()
        for row in range(1, rows + 1):
            sizes = [size] * min(columns, count - len(panels))
            panels += sheet.row(sizes, gap, below=0.4 if row < rows else 0.9)
        for index, axes in enumerate(panels):
            self.frame(axes, left=index % columns == 0, bottom=index + columns >= count)
        return panels

    def frame(self, axes: Axes, left: bool = True, bottom: bool = True) -> None:
        """Fit the axes around the domain, and outline its walls and reservoirs."""
        frame, inches = self.view.frame, _inches(axes)
        margin = np.ptp(frame, axis=0) * _MARGIN / inches
        limits = np.array([frame[0] - margin, frame[1] + margin])
        axes.set(xlim=limits[:, 0], ylim=limits[:, 1])
        axes.spines[:].set_visible(False)
        if self.view.dimension == 3:
            axes.set_axis_off()
            if left and bottom:
                self._compass(axes)
        axes.tick_params(left=left, labelleft=left, bottom=bottom, labelbottom=bottom, length=2)
        axes.locator_params(nbins=4, steps=[1, 2, 5, 10])
        axes.set(xlabel="$x$" if bottom else "", ylabel="$y$" if left else "")
        axes.xaxis.get_offset_text().set_visible(bottom)
        axes.yaxis.get_offset_text().set_visible(left)
        for border in self.borders:
            self._outline(axes, border)

    def name_reservoirs(self, axes: Axes) -> None:
        for border in self.borders:
            if border.name is not None:
                ends = self.view.chart(border.anchor)
                run, rise = np.diff(axes.transData.transform(ends), axis=0)[0]
                (x, y), angle = ends.mean(axis=0), 3 * round(np.degrees(np.arctan2(rise, run)) / 3)
                axes.text(
                    x,
                    y,
                    border.name if len(border.name) <= 24 else border.name[:23] + "…",
                    rotation=90 - (90 - angle) % 180,
                    rotation_mode="anchor",
                    size=8,
                    ha="center",
                    va="center",
                    parse_math=False,
                    zorder=6,
                    bbox={"boxstyle": "round,pad=0.2", "fc": "white", "ec": border.colour},
                )

    def paint(self, axes: Axes, field: Field, scale: ScalarMappable) -> None:
        """Show the field, in place of any that the axes show already."""
        surface = self.surface(field.mesh, field.degree)
        self._paint(axes, surface, surface.sample(field.values), scale, ISOLINES)

    def current_lines(self, axes: Axes, nodes: Nodes, current: np.ndarray) -> None:
        """The lines of a steady current [cell, node, axis], thicker where it is strong."""
        x, y = (np.linspace(low, high, _LINE_GRID) for low, high in self.view.frame.T)
        is_inside, *places = covered(nodes.mesh, np.reshape(np.meshgrid(x, y), (2, -1)).T)
        vectors = np.full((2, _LINE_GRID**2), np.nan)
        vectors[:, is_inside] = [
            Field(nodes.mesh, nodes.degree, part).in_cells(*places)
            for part in current.transpose(2, 0, 1)
        ]
        vectors = np.ma.masked_invalid(vectors.reshape(2, _LINE_GRID, _LINE_GRID))
        if top := np.percentile((sizes := np.hypot(*vectors)).compressed(), 95):
            widths = 0.25 + 0.9 * np.minimum(sizes.filled(0) / top, 1)
            limits = {"xlim": axes.get_xlim(), "ylim": axes.get_ylim()}
            u, v = vectors
            axes.streamplot(
                x, y, u, v, density=0.6, linewidth=widths, color="white", arrowsize=0.7, zorder=3
            )
            axes.set(**limits)

    def flow(self, axes: Axes, story: Story, t: float | None = None) -> None:
        """The current, by default the latest: its size in colour, and its direction as arrows."""
        t = max(story.currents) if t is None else t
        current, history = story.currents[t], story.snapshots.history
        nodes = history.nodes
        surface = self.surface(nodes.mesh, nodes.degree)
        vectors = surface.sample(current)
        sizes = np.linalg.norm(vectors, axis=1)
        seen = self.view.project(surface.x)
        # J is infinite at the end of a contact, so the scale goes by a sample of equal areas.
        top = np.percentile(sizes[self._spread(seen, 0.01)], 99.5) or 1.0
        scale = ScalarMappable(Normalize(0, top), "magma")
        self.frame(axes)
        self._paint(axes, surface, sizes, scale, isolines=[])
        colour_bar([axes], scale, "$|J|$", extend="max" if sizes.max() > 1.1 * top else "neither")
        axes.set_title("$J$, " + (STEADY_NAMES[t == 0] if history.is_steady else moment(t)))

        chosen = self._spread(seen, _ARROW_SPACING * self._shape[0] / _inches(axes)[0])
        chosen = chosen[sizes[chosen] > 0.01 * top]
        steps = vectors[chosen] / sizes[chosen, None] * self.view.sides.min()
        tails = surface.x[chosen]
        arrows = self.view.project(tails + steps) - seen[chosen]
        lengths = 0.85 * _ARROW_SPACING * np.sqrt(np.minimum(sizes[chosen] / top, 1))
        arrows *= (lengths / np.linalg.norm(arrows, axis=1))[:, None]
        axes.quiver(
            *self.view.chart(tails).T,
            *arrows.T[:2],
            color=np.where(sizes[chosen] > 0.65 * top, "black", "white"),
            pivot="middle",
            units="inches",
            scale_units="inches",
            scale=1,
            width=0.01,
            minshaft=1.8,
            zorder=3,
        )

    def _paint(
        self,
        axes: Axes,
        surface: Surface,
        values: np.ndarray,
        scale: ScalarMappable,
        isolines: list[float],
    ) -> None:
        pixels = np.ceil(_OVERSAMPLING * axes.figure.dpi * _inches(axes)).astype(int)
        density = pixels / self._shape
        points = self.view.project(surface.x) - np.append(self.view.low, 0)
        image = renderer.request(
            "paint",
            triangles=(points * np.append(density, density[0]), surface.triangles),
            levels=np.asarray(scale.norm(values)),
            colours=scale.cmap.name,
            pixels=pixels.tolist(),
            isolines=isolines,
            shaded=self.view.dimension == 3,
        )
        for earlier in axes.images:
            earlier.remove()
        axes.imshow(image, extent=tuple(self.view.frame.T.ravel()), aspect="auto", zorder=2)

    def _spread(self, seen: np.ndarray, spacing: float) -> np.ndarray:
        """The foremost of the points at each crossing of a square grid that the domain covers."""
        counts = np.maximum(np.round(self._shape / spacing), 1)
        grid = np.meshgrid(*((np.arange(count) + 0.5) / count for count in counts))
        crossings = self.view.low + self._shape * np.reshape(grid, (2, -1)).T
        tree = KDTree(seen[:, :2], balanced_tree=False)
        distances, nearest = tree.query(crossings, 8, distance_upper_bound=0.012)
        depths = np.append(seen[:, 2], -np.inf)[nearest]
        foremost = nearest[np.arange(len(nearest)), depths.argmax(axis=1)]
        return foremost[np.isfinite(distances[:, 0])]

    def _outline(self, axes: Axes, border: Border) -> None:
        chart, flat = self.view.chart, self.view.dimension == 2
        width = 0.7 if border.name is None else 2.6 if flat else 1.3
        tint = tuple(
            1 - (0.05 if border.name is None else 0.16) * (1 - c) for c in to_rgb(border.colour)
        )
        backdrop = PolyCollection([*chart(border.backdrop)], color=tint, linewidths=0.3, zorder=0)
        axes.add_collection(backdrop, autolim=False)
        for segments, layer in ((border.far, 1), (border.near, 4)):
            broken = np.pad(chart(segments), ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)
            x, y = broken.reshape(-1, 2).T
            order = layer + (border.name is not None) / 2
            axes.plot(x, y, color=border.colour, lw=width, solid_capstyle="round", zorder=order)

    def _compass(self, axes: Axes) -> None:
        """The directions of the axes, and where the slices cross."""
        view = self.view
        directions = view.project(view.origin + np.diag(view.sides))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        for name, direction in zip("xyz", directions, strict=True):
            axes.annotate(
                f"${name}$",
                (-0.1, 0.03),
                tuple(24 * direction[:2]),
                xycoords="axes fraction",
                textcoords="offset points",
                size=9,
                ha="center",
                va="center",
                arrowprops={"arrowstyle": "<-", "lw": 0.6, "shrinkA": 0, "shrinkB": 0},
            )
        cut = view.sides * np.round(view.cut / view.sides, 2) + 0.0
        places = ", ".join(f"${name}$ = {c:.3g}" for name, c in zip("xyz", cut, strict=True))
        axes.annotate(
            f"slices at {places}",
            (0.5, 0),
            (0, -9),
            "axes fraction",
            "offset points",
            size=9,
            ha="center",
        )


def _inches(axes: Axes) -> np.ndarray:
    """The width and height of the domain's picture on these axes."""
    return np.array(axes.get_position().size) - 2 * _MARGIN
