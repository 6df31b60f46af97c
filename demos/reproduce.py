"""Run every demo: python demos/reproduce.py [OUT_DIR], with or without mpiexec."""

import importlib
import sys
from pathlib import Path

from figures import output_folder, publish

from ldf_fem.cli.main import run

SCRIPTS = [
    "ssep_history",
    "few_modes_1d",
    "few_modes_2d",
    "kmp_local_equilibrium",
    "free_particles_2d",
    "kink",
    "three_terminals",
    "transition",
    "step",
]


def reproduce(folder: Path) -> int:
    """Write every picture into the folder, and return the worst exit status. Collective."""
    for name in SCRIPTS:
        publish(importlib.import_module(name).demo, name, folder)
    cases = sorted(Path(__file__).parent.glob("*.toml"))
    return max(run(["solve", str(case), "--out", str(folder / case.stem)]) for case in cases)


if __name__ == "__main__":
    sys.exit(reproduce(output_folder()))
