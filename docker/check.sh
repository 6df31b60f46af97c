#!/usr/bin/env bash
# Builds the image, solves a demo in it on two ranks with its pictures, and compares φ with the
# host's. BASE and ENGINE are those of docker/run.sh.
set -euo pipefail
cd "$(dirname "$0")/.."

RESULTS=$(mktemp -d)
export RESULTS
trap 'rm -rf "$RESULTS"' EXIT

docker/run.sh mpiexec -n 2 ldf-fem solve /opt/ldf_fem/demos/device.toml --out image --json \
    >"$RESULTS/image.json"
./run solve demos/device.toml --out "$RESULTS/host" --no-plots --json >"$RESULTS/host.json"

./run python - "$RESULTS" <<'PYTHON'
import json
import sys
from pathlib import Path

folder = Path(sys.argv[1])
image, host = (json.loads((folder / f"{name}.json").read_text()) for name in ("image", "host"))
pictures = list((folder / "image").glob("*.png"))
print(f"φ = {image['phi']!r} in the image, {host['phi']!r} on the host; {len(pictures)} pictures")

assert image["ranks"] == 2, "the ranks did not join one job"
assert abs(image["phi"] - host["phi"]) <= image["error_estimate"] + host["error_estimate"]
assert pictures, "nothing was drawn"
assert {path.stat().st_uid for path in pictures} == {folder.stat().st_uid}, "the owner differs"
PYTHON
