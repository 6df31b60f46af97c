"""Large-deviation functions of boundary-driven diffusive systems, with DOLFINx.

>>> system = ldf.System(ldf.SSEP, ldf.interval(), reservoirs={"left": 0.1, "right": 0.9})
>>> ldf.solve(system, "rho_bar + 0.3*sin(2*pi*x)", tolerance=1e-6).phi
"""

import os.path
import sys

__version__ = "1.1.0"

__all__ = [
    "FREE",
    "KMP",
    "SSEP",
    "Correlation",
    "Cumulants",
    "Current",
    "Discretization",
    "Domain",
    "InputError",
    "ModeSum",
    "Model",
    "Modes",
    "Observable",
    "Result",
    "Scan",
    "SolverError",
    "Start",
    "System",
    "annulus",
    "box",
    "correlation",
    "cumulants",
    "disk",
    "exact",
    "from_file",
    "from_mesh",
    "gaussian",
    "interval",
    "load",
    "local_equilibrium",
    "modes",
    "polygon",
    "rectangle",
    "scan",
    "solve",
]

# The command loads MPI and DOLFINx only once it has work, so that --help answers at once.
if os.path.basename(sys.argv[0] if sys.argv else "") != "ldf-fem":  # noqa: PTH119
    import ldf_fem.stack  # noqa: F401
    from ldf_fem import exact
    from ldf_fem.api import correlation, cumulants, gaussian, local_equilibrium, modes, scan, solve
    from ldf_fem.domain.domain import Domain
    from ldf_fem.domain.gathering import from_mesh
    from ldf_fem.domain.mesh_files import from_file
    from ldf_fem.domain.shapes import annulus, box, disk, interval, polygon, rectangle
    from ldf_fem.errors import InputError, SolverError
    from ldf_fem.physics.models import FREE, KMP, SSEP, Model
    from ldf_fem.physics.system import System
    from ldf_fem.result import Result, load
    from ldf_fem.results.solution import Cumulants, Scan
    from ldf_fem.statement.settings import Discretization
    from ldf_fem.statement.targets import Current, ModeSum, Observable, Start
    from ldf_fem.theory.correlation import Correlation
    from ldf_fem.theory.modes import Modes
