#!/usr/bin/env bash
# Installs the package into a new Debian system, and the last commit with cargo, and runs the demo from each. Needs root.
# Usage: deploy/test-install.sh PACKAGE
set -euo pipefail

declare package source work release
package="$(realpath "${1:?name the package}")"
source="$(realpath "$(dirname "$0")/..")"
work="$(mktemp -d -p /var/tmp)"
trap 'rm -rf --one-file-system "$work"' EXIT
# A package is for the release that built it.
release="$(sed -n 's/^VERSION_CODENAME=//p' /etc/os-release)"

"$source/deploy/bootstrap.sh" "$release" "$work/system"
cp "$package" "$work/system/sheath.deb"
# The mounts end with the namespace.
# shellcheck disable=SC2016
unshare --mount sh -ec 'mount -t proc proc "$1/proc"; mount --rbind /sys "$1/sys"; exec chroot "$1" sh -ec "$2"' - "$work/system" '
    apt-get install -qq --yes --no-install-recommends /sheath.deb >/dev/null
    runuser -u sheath -- sheath check --config /etc/sheath/sheath.toml
    runuser -u nobody -- sheath demo --modems 32 --seconds 2
    dpkg --purge sheath
    test ! -e /etc/sheath'

cd "$work"
cargo install --quiet --locked --root "$work/cargo" --git "file://$source" sheath
cargo/bin/sheath demo --modems 32 --seconds 2
