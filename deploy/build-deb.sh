#!/usr/bin/env bash
# Packs a built binary, and prints the package's path. DEB_MAINTAINER names who answers for it.
# Usage: deploy/build-deb.sh BINARY FOLDER
set -euo pipefail
umask 022

declare binary out source work version
binary="$(realpath "${1:?name the sheath binary}")"
out="$(realpath -m "${2:?name a folder for the package}")"
source="$(realpath "$(dirname "$0")/..")"
version="$("$binary" --version | cut -d' ' -f2)"
work="$(mktemp -d)"
trap 'rm -rf "$work"' EXIT
declare -r root="$work/debian/sheath" docs="$work/debian/sheath/usr/share/doc/sheath"

cd "$source/deploy/debian"
install -Ds "$binary" "$root/usr/bin/sheath"
install -Dm644 sheath.toml "$root/etc/sheath/sheath.toml"
install -Dm644 sheath.service "$root/lib/systemd/system/sheath.service"
install -Dm644 sheath.rules "$root/lib/udev/rules.d/80-sheath.rules"
install -Dt "$root/DEBIAN" postinst prerm postrm
install -Dm644 -t "$docs" "$source"/docs/*
install -Dm644 -t "$root/usr/share/sheath" ../monitoring/*.{yml,json} no-iommu.conf raw-network.conf
rm "$root/usr/share/sheath/alerts-test.yml"
echo "Sheath is licensed under Apache-2.0. See /usr/share/common-licenses/Apache-2.0." >"$docs/copyright"
echo /etc/sheath/sheath.toml >"$root/DEBIAN/conffiles"

"$binary" man "$root/usr/share/man/man1"
gzip -9n "$root"/usr/share/man/man1/*
declare script
for script in bash:bash-completion/completions/sheath zsh:zsh/vendor-completions/_sheath fish:fish/vendor_completions.d/sheath.fish; do
    "$binary" completions "${script%%:*}" | install -Dm644 /dev/stdin "$root/usr/share/${script#*:}"
done

cd "$work"
touch debian/control
declare libraries abi
libraries="$(dpkg-shlibdeps -O "$root/usr/bin/sheath" 2>/dev/null | cut -d= -f2-)"
abi="$(grep -oP 'librte-eal\K\d+' <<<"$libraries")"
# DPDK loads its drivers at run time, so no tool can see that they are needed.
declare drivers
drivers="$(printf ", librte-net-%s$abi" e1000- i40e iavf ice ixgbe memif mlx5- tap vhost virtio vmxnet3-)"
cat >"$root/DEBIAN/control" <<CONTROL
Package: sheath
Version: $version
Architecture: $(dpkg --print-architecture)
Maintainer: ${DEB_MAINTAINER:-Sheath maintainers <root@localhost>}
Installed-Size: $(du -sk "$root" | cut -f1)
Depends: $libraries, librte-mempool-ring$abi, librte-net-af-packet$abi, adduser, procps
Recommends: driverctl, iproute2$drivers
Section: net
Priority: optional
Description: privacy and filter dataplane of a DOCSIS CMTS
 Sheath authenticates cable modems, hands them keys, encrypts and decrypts
 their traffic, and applies subscriber management filters, on DPDK.
CONTROL
mkdir -p "$out"
declare package
package="$out/sheath_${version}_$(dpkg --print-architecture).deb"
dpkg-deb --root-owner-group -Zxz -z1 --build "$root" "$package" >&2
echo "$package"
