#!/usr/bin/env bash
# Builds the container image with buildah, and runs the demo in it. It reaches no registry: both base images are made by
# debootstrap, and the builder borrows this machine's Rust toolchain and downloaded crates. Needs root.
# Usage: deploy/test-image.sh FOLDER
set -euo pipefail

declare folder container
folder="$(realpath -m "${1:?name a folder for the images}")/image"
cd "$(dirname "$0")/.."
declare -ar buildah=(buildah --root "$folder/storage" --runroot "$folder/run" --storage-driver vfs)
declare -ar isolated=(--isolation chroot --network host)
trap '"${buildah[@]}" rm --all >/dev/null; "${buildah[@]}" rmi --all --force >/dev/null' EXIT

cargo fetch --quiet --locked
[[ -d $folder/system ]] || deploy/bootstrap.sh bookworm "$folder/system"
container="$("${buildah[@]}" from scratch)"
"${buildah[@]}" add --quiet "$container" "$folder/system" /
"${buildah[@]}" commit --quiet "$container" localhost/base
"${buildah[@]}" run "${isolated[@]}" "$container" apt-get install -qq --yes --no-install-recommends make >/dev/null
"${buildah[@]}" config --env PATH=/opt/rust/bin:/usr/sbin:/usr/bin:/sbin:/bin --env CARGO_HOME=/opt/cargo \
    --env CARGO_NET_OFFLINE=true "$container"
"${buildah[@]}" commit --quiet "$container" localhost/builder

"${buildah[@]}" build "${isolated[@]}" --pull-never --file deploy/Containerfile --tag localhost/sheath \
    --volume "$(rustc --print sysroot):/opt/rust:ro" --volume "${CARGO_HOME:-$HOME/.cargo}:/opt/cargo" \
    --build-arg BUILDER=localhost/builder --build-arg BASE=localhost/base .
container="$("${buildah[@]}" from --pull-never localhost/sheath)"
"${buildah[@]}" run "${isolated[@]}" --user nobody "$container" sheath demo --modems 32 --seconds 2
