#!/usr/bin/env bash
# Packs the built C library with its header and pkg-config file, and prints the package's path.
# Usage: deploy/build-library.sh BUILD_FOLDER FOLDER
set -euo pipefail
umask 022

declare built out source work version libraries package
built="$(realpath "${1:?name the folder that has libsheath_cipher.so}")"
out="$(realpath -m "${2:?name a folder for the package}")"
source="$(realpath "$(dirname "$0")/..")"
version="$(grep -m1 -oP '^version = "\K[^"]+' "$source/Cargo.toml")"
work="$(mktemp -d)"
trap 'rm -rf "$work"' EXIT
declare -r root="$work/debian/libsheath-cipher" lib=lib/x86_64-linux-gnu

install -Dm644 -t "$root/usr/$lib" "$built"/libsheath_cipher.{so,a}
strip --strip-debug "$root/usr/$lib"/*
install -Dm644 -t "$root/usr/include" "$source/ffi/cipher/sheath_cipher.h"
install -Dm644 -t "$root/usr/share/doc/libsheath-cipher" "$source/docs/library.md"
echo "Sheath is licensed under Apache-2.0. See /usr/share/common-licenses/Apache-2.0." \
    >"$root/usr/share/doc/libsheath-cipher/copyright"
install -Dm644 /dev/stdin "$root/usr/$lib/pkgconfig/sheath-cipher.pc" <<PC
prefix=/usr
libdir=\${prefix}/$lib
includedir=\${prefix}/include

Name: sheath-cipher
Description: DES and AES for batches of DOCSIS packets
Version: $version
Cflags: -I\${includedir}
Libs: -L\${libdir} -lsheath_cipher
Libs.private: -lpthread -ldl -lm
PC

cd "$work"
touch debian/control
libraries="$(dpkg-shlibdeps -O "$root/usr/$lib/libsheath_cipher.so" 2>/dev/null | cut -d= -f2-)"
install -Dm644 /dev/stdin "$root/DEBIAN/control" <<CONTROL
Package: libsheath-cipher
Version: $version
Architecture: amd64
Maintainer: ${DEB_MAINTAINER:-Sheath maintainers <root@localhost>}
Installed-Size: $(du -sk "$root" | cut -f1)
Depends: $libraries
Section: libs
Priority: optional
Description: DES and AES for batches of DOCSIS packets
 The shared and static libraries of Sheath's cipher kernels, with their header.
CONTROL
mkdir -p "$out"
package="$out/libsheath-cipher_${version}_amd64.deb"
dpkg-deb --root-owner-group -Zxz -z1 --build "$root" "$package" >&2
echo "$package"
