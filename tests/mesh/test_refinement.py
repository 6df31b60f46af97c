"""Refining and layering keep a mesh's shape, its boundaries and its conformity."""

import numpy as np
import pytest
from mesh_kinds import measure, volume

import ldf_fem as ldf
from ldf_fem.mesh.field import locate
from ldf_fem.mesh.layers import layered
from ldf_fem.mesh.refinement import refine


def at_random(mesh, name):
    return refine(mesh, np.random.default_rng(0).random(len(mesh.cells)) < 0.3)


def in_layers(mesh, name):
    return layered(mesh, mesh.boundary(name), np.array([1e-4, 0.01, 0.3]))[0]


@pytest.mark.parametrize("subdivide", [at_random, in_layers])
@pytest.mark.parametrize(
    ("domain", "name"),
    [(ldf.rectangle, "left"), (ldf.disk, "outer"), (ldf.box, "top"), (ldf.box, "all")],
)
def test_children_tile_their_parents(domain, name, subdivide):
    mesh = domain().mesh()
    finer = subdivide(mesh, name)
    assert len(finer.cells) > len(mesh.cells)
    assert volume(finer) == pytest.approx(volume(mesh), rel=1e-12)
    # A hanging node would leave inner facets that count as boundary.
    for boundary in (name, "all"):
        assert measure(finer, boundary) == pytest.approx(measure(mesh, boundary), rel=1e-9)
    x = finer.nodes.mean(axis=1)
    assert mesh.positions(*locate(mesh, x)) == pytest.approx(x, abs=1e-9)
