#!/usr/bin/env bash
# Installs the Debian or Ubuntu packages that are missing, says which, and starts none of their services.
# Usage: deploy/install-deps.sh [build|test|lint|bench|debootstrap|emulator|image]...
set -euo pipefail

# Of names joined by `|`, the first that this release has is taken.
declare -ar build=(build-essential 'pkgconf|pkg-config' libclang-dev libdpdk-dev libssl-dev libsqlite3-dev
    protobuf-compiler libprotobuf-dev)
declare -r promtool='promtool|prometheus'
declare -ar test=(libipsec-mb-dev tshark snmp snmptrapd iproute2 iputils-ping ethtool netcat-openbsd dnsmasq-base
    kea-dhcp4-server kea-dhcp6-server isc-dhcp-server isc-dhcp-client openssl curl "$promtool" systemd procps tmux man-db
    dpdk-dev prometheus-snmp-exporter python3-pysnmp4 etcd-server etcd-client)
declare -ar lint=(libipsec-mb-dev shellcheck "$promtool" python3-venv)
declare -ar bench=(libipsec-mb-dev snmpd dpdk-dev etcd-server iproute2)
declare -ar debootstrap=(debootstrap debian-archive-keyring git e2fsprogs)
declare -ar image=(buildah)
declare -ar emulator=(libipsec-mb-dev debian-archive-keyring)
# These come with a service, but only their programs are used.
declare -ar servers=(snmpd snmptrapd prometheus prometheus-snmp-exporter kea-dhcp4-server kea-dhcp6-server isc-dhcp-server
    etcd-server)
declare -r oldest_dpdk=22.11

fail() {
    echo "$1" >&2
    exit "${2:-1}"
}

is_installed() {
    [[ "$(dpkg-query --show --showformat='${db:Status-Status}' "$1" 2>/dev/null)" == installed ]]
}

# The version that apt would install, if any.
candidate() {
    LC_ALL=C apt-cache policy "$1" | sed -n 's/^  Candidate: \([0-9]\)/\1/p'
}

require_dpdk() {
    if [[ -n $1 ]] && ! printf '%s\n' "$oldest_dpdk" "$1" | sort --version-sort --check=quiet; then
        fail "Sheath needs DPDK $oldest_dpdk or later, as in Debian 12 or Ubuntu 24.04, but this system has ${1%%-*}."
    fi
}

declare -a wanted=()
declare level
for level in "${@:-build}"; do
    case "$level" in
    build) wanted+=("${build[@]}") ;;
    test) wanted+=("${build[@]}" "${test[@]}") ;;
    lint) wanted+=("${build[@]}" "${lint[@]}") ;;
    bench) wanted+=("${build[@]}" "${bench[@]}") ;;
    debootstrap) wanted+=("${debootstrap[@]}") ;;
    emulator) wanted+=("${build[@]}" "${emulator[@]}") ;;
    image) wanted+=("${image[@]}") ;;
    *) fail "usage: $0 [build|test|lint|bench|debootstrap|emulator|image]..." 2 ;;
    esac
done
mapfile -t wanted < <(printf '%s\n' "${wanted[@]}" | sort -u)

[[ "$(uname -m)" == x86_64 ]] || fail "Sheath runs only on x86-64 processors, and this one is $(uname -m)."
command -v cargo >/dev/null || fail "Rust is not installed. Install 1.95 or later with rustup, then run this again."
if [[ ${wanted[*]} == *libdpdk-dev* ]]; then
    require_dpdk "$(pkg-config --modversion libdpdk 2>/dev/null)"
fi
command -v dpkg-query >/dev/null ||
    fail "This is not Debian or Ubuntu, so nothing is installed. The build needs the equivalents of: ${wanted[*]}" 0

declare -a missing=()
declare package
for package in "${wanted[@]}"; do
    is_installed "${package%|*}" || is_installed "${package#*|}" || missing+=("$package")
done
((${#missing[@]} > 0)) || exit 0

declare -a as_root=(env DEBIAN_FRONTEND=noninteractive)
if ((EUID != 0)); then
    command -v sudo >/dev/null || fail "Packages are missing. As root, run: $0 $*"
    as_root=(sudo "${as_root[@]}")
fi
"${as_root[@]}" apt-get update -qq >&2

declare -a chosen=() new_servers=()
for package in "${missing[@]}"; do
    [[ $package != libdpdk-dev ]] || require_dpdk "$(candidate "$package")"
    if [[ -n "$(candidate "${package%|*}")" ]]; then
        chosen+=("${package%|*}")
    elif [[ -n "$(candidate "${package#*|}")" ]]; then
        chosen+=("${package#*|}")
    else
        fail "apt has no package ${package#*|}. On Ubuntu, add it with: sudo add-apt-repository universe"
    fi
done
for package in "${servers[@]}"; do
    is_installed "$package" || new_servers+=("$package")
done

# Packages ask this program before they start a service. The machine's own is set aside meanwhile.
declare -r policy=/usr/sbin/policy-rc.d mark="# Sheath's install-deps.sh is running."

restore_policy() {
    if grep -qsxF "$mark" "$policy"; then
        "${as_root[@]}" rm "$policy"
    fi
    if [[ -e $policy.before-sheath || -L $policy.before-sheath ]]; then
        "${as_root[@]}" mv --no-clobber "$policy.before-sheath" "$policy"
    fi
}

# Otherwise they would start at the next boot.
disable_new_servers() {
    declare server
    declare -a units
    for server in "${new_servers[@]}"; do
        is_installed "$server" || continue
        mapfile -t units < <(dpkg-query --listfiles "$server" | grep -oP '/systemd/system/\K[^/@]+\.(service|socket)$')
        if ((${#units[@]} > 0)) && command -v systemctl >/dev/null; then
            "${as_root[@]}" systemctl --quiet disable "${units[@]}" >&2
        else
            "${as_root[@]}" update-rc.d "$server" disable >&2
        fi || echo "Disable the service $server, which Sheath does not need." >&2
    done
}

# A run that was killed may have left its policy behind.
restore_policy
trap 'restore_policy; disable_new_servers' EXIT
if [[ -e $policy || -L $policy ]]; then
    "${as_root[@]}" mv "$policy" "$policy.before-sheath"
fi
printf '%s\n' '#!/bin/sh' "$mark" 'exit 101' | "${as_root[@]}" tee "$policy" >/dev/null
"${as_root[@]}" chmod 755 "$policy"
echo "Installing: ${chosen[*]}" >&2
"${as_root[@]}" apt-get install --yes -qq --no-install-recommends "${chosen[@]}" >&2
