#!/usr/bin/env bash
# Installs the Debian 12 packages that are missing, and says which.
# Usage: deploy/install-deps.sh [build|bench|test]. Each level includes the ones before it.
set -euo pipefail

declare -r level="${1:-build}"
declare -ar build=(build-essential pkg-config libclang-dev libdpdk-dev libssl-dev libsqlite3-dev)
declare -ar bench=(libipsec-mb-dev snmpd)
declare -ar test=(tshark snmp snmptrapd iproute2 iputils-ping ethtool netcat-openbsd openssl shellcheck curl
    prometheus systemd tmux man-db python3-venv debootstrap)

declare -a wanted
case "$level" in
build) wanted=("${build[@]}") ;;
bench) wanted=("${build[@]}" "${bench[@]}") ;;
test) wanted=("${build[@]}" "${bench[@]}" "${test[@]}") ;;
*)
    echo "usage: $0 [build|bench|test]" >&2
    exit 2
    ;;
esac

if ! command -v cargo >/dev/null; then
    echo "Rust is not installed. Install 1.95 or later with rustup, then run this again." >&2
    exit 1
fi
if ! command -v dpkg-query >/dev/null; then
    echo "This is not Debian, so nothing is installed. The build needs the equivalents of: ${wanted[*]}" >&2
    exit 0
fi

declare -a missing=()
declare package
for package in "${wanted[@]}"; do
    if [[ "$(dpkg-query --show --showformat='${db:Status-Status}' "$package" 2>/dev/null)" != installed ]]; then
        missing+=("$package")
    fi
done
((${#missing[@]} > 0)) || exit 0

declare -a as_root=(env DEBIAN_FRONTEND=noninteractive)
if ((EUID != 0)); then
    if ! command -v sudo >/dev/null; then
        echo "Packages are missing. As root, run: apt-get install ${missing[*]}" >&2
        exit 1
    fi
    as_root=(sudo "${as_root[@]}")
fi
echo "Installing: ${missing[*]}" >&2
"${as_root[@]}" apt-get update -qq >&2
"${as_root[@]}" apt-get install --yes -qq --no-install-recommends "${missing[@]}" >&2
