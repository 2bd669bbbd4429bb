#!/usr/bin/env bash
# Runs the demo and the tests in a minimal Debian system, then builds the package there and installs it. Needs root.
# The system is kept in FOLDER/RELEASE with its build, so a second run compiles only what has changed.
# Usage: deploy/test-debian.sh RELEASE FOLDER [demo|test|deb]...
set -euo pipefail

declare -r release="${1:?name a Debian release}" checkout=/src/sheath
declare system source toolchain snapshot
system="$(realpath -m "${2:?name a folder for the system}/$release")"
source="$(realpath "$(dirname "$0")/..")"
shift 2
(($# > 0)) || set -- demo test deb

cd "$source"
toolchain="$(rustc --print sysroot)"
cargo fetch --quiet --locked
[[ -d $system ]] || deploy/bootstrap.sh "$release" "$system"
mkdir -p "$system"{"$checkout",/src/shared,/opt/rust,/opt/cargo,/host}

# The tracked files as they are now. Git rewrites only those that differ, which is how cargo knows what to compile.
snapshot="$(git stash create)"
GIT_INDEX_FILE="$system/src/index" git --work-tree="$system$checkout" read-tree --reset -u "${snapshot:-HEAD}"

enter() {
    set -euo pipefail
    declare -r system="$1" toolchain="$2" checkout="$3"
    shift 3
    mount --bind "$system" "$system"
    mount -t proc proc "$system/proc"
    mount --rbind /sys "$system/sys"
    mount --rbind /dev "$system/dev"
    mount --bind --read-only "$toolchain" "$system/opt/rust"
    mount --bind "${CARGO_HOME:-$HOME/.cargo}" "$system/opt/cargo"
    [[ ! -d ../shared ]] || mount --bind --read-only ../shared "$system/src/shared"
    cp --remove-destination /etc/{hosts,resolv.conf} "$system/etc"
    # Under chroot, the tests could not make namespaces of their own.
    cd "$system"
    pivot_root . host
    hash -r
    umount --lazy /host
    cd "$checkout"
    "$@"
}

check() {
    set -euo pipefail
    apt-get install -qq --yes --no-install-recommends make >/dev/null
    declare step
    for step; do
        make "$step"
        [[ $step == deb ]] || continue
        apt-get install -qq --yes --no-install-recommends ./target/deb/sheath_*.deb >/dev/null
        (cd / && runuser -u sheath -- sheath check --config /etc/sheath/sheath.toml)
        (cd / && runuser -u nobody -- sheath demo --modems 32 --seconds 2)
        dpkg --purge sheath
    done
}

declare -ar environment=(PATH=/opt/rust/bin:/usr/sbin:/usr/bin HOME=/root LANG=C.UTF-8 "TERM=${TERM:-dumb}" "CI=${CI:-}"
    DEBIAN_FRONTEND=noninteractive CARGO_HOME=/opt/cargo CARGO_NET_OFFLINE=true CARGO_INCREMENTAL=0)
export -f enter
# The mounts, and any process that is left, end with the namespaces.
unshare --mount --pid --kill-child bash -c 'enter "$@"' - "$system" "$toolchain" "$checkout" \
    env -i "${environment[@]}" bash -c "$(declare -f check); check \"\$@\"" - "$@"
echo "Passed on Debian $release: $*"
