#!/usr/bin/env bash
# Unpacks the C library's package, and runs its C test linked both ways, with only the flags that pkg-config gives.
# Usage: deploy/test-library.sh PACKAGE
set -euo pipefail

declare work test
test="$(realpath "$(dirname "$0")/../ffi/cipher/tests/against_ipsec_mb.c")"
work="$(mktemp -d)"
trap 'rm -rf "$work"' EXIT
dpkg-deb --extract "${1:?name the package}" "$work"
declare -r lib="$work/usr/lib/x86_64-linux-gnu"
export PKG_CONFIG_SYSROOT_DIR="$work" PKG_CONFIG_LIBDIR="$lib/pkgconfig"
export PKG_CONFIG_ALLOW_SYSTEM_CFLAGS=1 PKG_CONFIG_ALLOW_SYSTEM_LIBS=1

# Builds and runs the test. The arguments are for pkg-config.
run_test() {
    declare -a flags
    read -ra flags < <(pkgconf "$@" --cflags --libs sheath-cipher)
    cc -std=c11 -O1 -Wall -Wextra -Werror -o "$work/test" "$test" "${flags[@]}" -lIPSec_MB
    LD_LIBRARY_PATH="$lib" "$work/test"
}

if readelf --dynamic "$lib/libsheath_cipher.so" | grep 'NEEDED.*\(librte\|libssl\|libcrypto\)'; then
    echo "the library must need neither DPDK nor OpenSSL" >&2
    exit 1
fi
run_test
rm "$lib/libsheath_cipher.so"
run_test --static
