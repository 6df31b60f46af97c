"""Kills `ldf-fem solve` at random moments, and checks that nothing is corrupted or blocked.

Usage: python benchmarks/kills.py [--kills 100] [--seed 1]

Each trial puts one case's result in a folder, starts another case there, and sends SIGKILL to the
whole job in a chosen phase. The folder must then load as one of the two results, and the next run,
with --resume wherever that applies, must give the second case's φ and leave no litter.
"""

import argparse
import itertools
import json
import os
import random
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import psutil
from cases import TIGHT, WAVE_ON_LINE

import ldf_fem as ldf

ENVIRONMENT = {k: v for k, v in os.environ.items() if not k.startswith(("PMI_", "PMIX_"))}
# For each phase: the files that show it has begun, and the most seconds to wait after that.
PHASES = {
    "writing the result": ("out/.ldf-fem/result.new", 0.01),
    "publishing the result": ("out/result-*", 0.001),
    "writing a checkpoint": ("out/.ldf-fem/checkpoint.new", 0.003),
    "solving": ("out/checkpoint.json", 0.2),
    "compiling forms": ("cache/**/*.c", 0.5),
    "starting": (None, 1.0),
    "drawing": ("out/.ldf-fem/time-series.new", 1.0),
}


def start(work: Path, case: str, *flags: str, ranks: int = 1) -> subprocess.Popen[str]:
    programs = Path(sys.executable).parent
    mpiexec, command = (
        shutil.which(name, path=programs) or name for name in ("mpiexec", "ldf-fem")
    )
    launcher = [mpiexec, "-n", str(ranks)] if ranks > 1 else []
    return subprocess.Popen(
        [*launcher, command, "solve", case, "--out", "out", "--json", *flags],
        cwd=work,
        env=ENVIRONMENT | {"XDG_CACHE_HOME": str(work / "cache")},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def solve(work: Path, case: str, *flags: str) -> float:
    process = start(work, case, "--no-plots", *flags)
    stdout, stderr = process.communicate(timeout=300)
    if process.returncode:
        raise SystemExit(f"the run ended with status {process.returncode}:\n{stderr}")
    return json.loads(stdout)["phi"]


def kill(process: subprocess.Popen[str], has_begun: Callable[[], bool], delay: float) -> bool:
    """Kill the job `delay` after a phase begins; returns whether it was still running."""
    while process.poll() is None and not has_begun():
        time.sleep(0.0003)
    if process.poll() is not None:
        return False
    parent = psutil.Process(process.pid)
    job = [parent, *parent.children(recursive=True)]
    time.sleep(delay)
    for member in job:
        with suppress(psutil.NoSuchProcess):
            member.kill()
    process.communicate()
    return process.returncode != 0


def trial(work: Path, phase: str, ranks: int, fraction: float, phis: dict[str, float]) -> str:
    """One kill and its checks; returns which result the folder held afterwards."""
    out, (pattern, longest) = work / "out", PHASES[phase]
    shutil.rmtree(out)
    shutil.copytree(work / "old", out)
    if phase == "compiling forms":
        shutil.rmtree(work / "cache")

    def signs() -> set[Path]:
        with suppress(FileNotFoundError):
            return set(work.glob(pattern)) if pattern else set()
        return set()

    before = signs()
    process = start(work, "new.toml", *["--no-plots"] * (phase != "drawing"), ranks=ranks)
    if not kill(process, lambda: not pattern or bool(signs() - before), fraction * longest):
        return "missed"

    phi = ldf.load(out).phi
    held = [name for name, expected in phis.items() if abs(phi / expected - 1) < 1e-8]
    if not held:
        raise SystemExit(f"the folder holds φ = {phi}, which is neither case's")
    # Before the new run has touched the folder, --resume rightly refuses it as another case's.
    can_resume = held == ["new"] or (out / ".ldf-fem/unfinished.note").exists()
    phi = solve(work, "new.toml", *["--resume"] * can_resume)
    if max(abs(found / phis["new"] - 1) for found in (phi, ldf.load(out).phi)) > 1e-8:
        raise SystemExit(f"the next run gave φ = {phi}, not {phis['new']}")
    if len(arrays := [*out.glob("result-*"), *out.glob("checkpoint*")]) != 1:
        raise SystemExit(f"the next run left litter: {arrays}")
    return held[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    chance, kills = random.Random(arguments.seed), 0
    with tempfile.TemporaryDirectory() as scratch:
        work, phis = Path(scratch), {}
        for name, amplitude in (("new", 0.2), ("old", 0.1)):
            (work / f"{name}.toml").write_text(
                WAVE_ON_LINE.replace("0.2*", f"{amplitude}*") + TIGHT
            )
            phis[name] = solve(work, f"{name}.toml")
        shutil.copytree(work / "out", work / "old")
        for phase in itertools.cycle(PHASES):
            ranks = chance.choice([1, 2])
            held = trial(work, phase, ranks, chance.random(), phis)
            if held != "missed":
                kills += 1
                print(f"{kills:2}  {phase:22} {ranks} rank(s)  the {held} result loads", flush=True)
            if kills >= arguments.kills:
                break
    print(f"{kills} kills: each left a whole result, and each next run gave the same φ")


if __name__ == "__main__":
    main()
