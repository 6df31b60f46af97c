# shellcheck shell=bash
# The Dockerfile's install step: with the base image's DOLFINx if it has one, or else as ./run does.
set -euo pipefail
export HOME=/root PIP_NO_CACHE_DIR=1 DEBIAN_FRONTEND=noninteractive

if python3 -c 'import importlib.util as u; assert u.find_spec("dolfinx")' 2>/dev/null; then
    apt-get -qq update
    apt-get -qq install --no-install-recommends libgl1 libosmesa6 libxrender1
    # What DOLFINx was built with keeps its version; the pins hold for the rest.
    python3 -m pip list --format freeze | sed 's/==.*/==/; s/[-_]/[-_]/g; s/^/^/' |
        grep --ignore-case --invert-match --file - constraints.txt >pins.txt
    python3 -m pip install --break-system-packages --constraint pins.txt --editable .
else
    ./run python --version
fi
apt-get clean
rm -rf /var/lib/apt/lists/*
