#!/usr/bin/env bash
# Makes localhost/trixie, a stand-in for debian:trixie-slim where no image registry can be reached.
# Needs mmdebstrap and Buildah. Usage: docker/make-base.sh [MIRROR], by default the host's mirror.
set -euo pipefail

# shellcheck disable=SC2016  # apt expands it
mirror=${1:-$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | sed -n 1p)}
: "${mirror:?apt knows no Debian mirror: run apt-get update, or give one as the argument}"

scratch=$(mktemp -d)
container=$(buildah from scratch)
trap 'buildah rm "$container" >/dev/null; rm -rf "$scratch"' EXIT

mmdebstrap --variant=minbase --include=ca-certificates trixie "$scratch/base.tar" "$mirror"
buildah add --quiet "$container" "$scratch/base.tar" /
# Behind a proxy, pip must trust what the host trusts.
buildah copy --quiet --chmod 644 "$container" "${PIP_CERT:-/etc/ssl/certs/ca-certificates.crt}" \
    /etc/ssl/host.crt
buildah config --env PIP_CERT=/etc/ssl/host.crt \
    --env PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin "$container"
buildah commit --quiet "$container" localhost/trixie
