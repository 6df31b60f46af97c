#!/usr/bin/env bash
# Builds the image if it is out of date, and runs a command in it, as the calling user:
#   docker/run.sh              reproduce every demo with its pictures
#   docker/run.sh COMMAND...   such as: mpiexec -n 2 ldf-fem solve case.toml
# From the environment:
#   RESULTS   the folder that is mounted as the working directory; by default ./results
#   BASE      the base image; by default the Dockerfile's
#   ENGINE    docker, podman or buildah; by default the first that works
set -euo pipefail

root=$(dirname "$(readlink -f "$0")")/..
image=ldf_fem

find_engine() {
    for engine in docker podman buildah; do
        "$engine" info >/dev/null 2>&1 && echo "$engine" && return
    done
    echo "None of Docker, Podman and Buildah works here: see what 'docker info' says." >&2
    return 1
}

engine=${ENGINE:-$(find_engine)}
mkdir -p "${RESULTS:=results}"
mount=(--volume "$(readlink -f "$RESULTS"):/results")

BUILDAH_LAYERS=true "$engine" build --tag "$image" --file "$root/docker/Dockerfile" \
    ${BASE:+--build-arg "BASE=$BASE"} "$root" >&2

# Under a rootless engine, the container's root is the calling user.
user=0:0
if [[ $engine == docker && $(docker info --format '{{.SecurityOptions}}') != *rootless* ]]; then
    user=$(id -u):$(id -g)
fi

if [[ $engine == buildah ]]; then
    container=$(buildah from --pull-never "$image")
    trap 'buildah rm "$container" >/dev/null' EXIT
    # Unlike the others, Buildah doesn't fall back on the image's command.
    (($#)) || set -- python3 /opt/ldf_fem/demos/reproduce.py /results
    buildah run --user "$user" "${mount[@]}" "$container" -- "$@"
else
    # Ranks talk through shared memory, of which a container has little by default.
    "$engine" run --rm --init --shm-size 1g --user "$user" "${mount[@]}" "$image" "$@"
fi
