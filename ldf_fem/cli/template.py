"""The case that `ldf-fem new` writes."""

import shlex
from pathlib import Path

from ldf_fem.errors import InputError

TEMPLATE = """\
# How improbable is a density profile? Run this file with `ldf-fem solve`.

[model]
name = "ssep"               # ssep, kmp or free (non-interacting); or, in place of the name:
# D = "1"                   # the diffusivity
# sigma = "1 + rho^2"       # the mobility
# range = [-inf, inf]       # the densities at which both are positive
# field = [2.0, 0.0]        # with either: a bulk field E; the mean current gains sigma*E/2
# conductivity = "1 + x"    # multiplies D and sigma; or a matrix, or { region = 0.1, all = 1 }

[domain]
shape = "rectangle"         # its boundaries are left, right, bottom and top
bounds = [[0, 1], [0, 1]]   # one [low, high] pair per axis
# periodic = ["y"]          # joins the opposite sides of a rectangle or a box
# The other shapes, with their keys and then their boundaries:
#   interval  bounds                              left, right
#   box       bounds                              those of the rectangle, front, back
#   disk      radius, center                      outer
#   annulus   inner_radius, outer_radius, center  inner, outer
#   polygon   vertices, holes                     edge1, edge2, ..., hole1, ...
# file = "device.msh"       # in place of a shape: .msh, .geo, .xdmf, .step, .brep or .stl
# seams = "join"            # or "wall": where the file's pieces touch but share no nodes

# [boundaries]              # names for the parts of the boundary where formulas hold
# source = "x < 1e-9"

[reservoirs]                # boundary = a number, or a formula in x, y and z; the rest is wall
left = 0.15                 # `all` means the whole boundary
right = 0.85

[target]                    # one of:
profile = "rho_bar + 0.3*sin(pi*x)*cos(pi*y)"   # rho_bar is the steady state
# modes = [-0.1, 0.05]      # rho_bar plus these amplitudes of the slowest normal modes
# file = "profile.csv"      # a table with the columns x[, y[, z]], rho; or a matrix, or .npy
# sampling = "cells"        # for a file: each value fills its cell; or "points"

# [observable]              # in place of [target]: the likeliest profile for which
# weight = "1"              # the integral of weight*rho
# value = 0.6               # has this value; or give a bias

# [current]                 # in place of [target]: what leaves through
# contact = "left"          # this reservoir; or, with a [start], what enters a region = "x > 0.5"
# value = 0.9               # per unit time; with a [start], in total. Or give a bias

# [start]                   # the history runs from t = -duration to 0
# duration = 0.1
# profile = 0.5             # or a file; with neither, from the steady state
# annealed = false          # true: the start fluctuates about that profile

[solver]
tolerance = 1e-4            # the relative error allowed in phi
# modes = 2                 # restrict the history to this many of the slowest modes
# search = true             # look for other local minima, where there may be several
# max_unknowns = 2000000    # stop refining before nodes times slices passes this
# max_memory = 8            # likewise, in GiB over all the ranks
# max_seconds = 600         # after this long, give the best result so far
# time_ranks = 1            # into how many groups the ranks split the time slices

# [discretization]          # with a tolerance: start here; without: solve once, on exactly this
# degree = 4
# mesh_size = 0.125
# time_intervals = 8
# time_degree = 4
"""


def write_template(path: Path) -> None:
    """Write the case, unless something of that name exists."""
    try:
        if not path.parent.exists():
            path.parent.mkdir(parents=True)
        with path.open("x", encoding="utf-8") as file:
            file.write(TEMPLATE)
    except FileExistsError:
        raise InputError(f"{path} exists already and is left alone; choose another name") from None
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from error
    print(f"Wrote {path}. Next: ldf-fem solve {shlex.quote(str(path))}")
