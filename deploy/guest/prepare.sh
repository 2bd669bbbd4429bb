#!/usr/bin/env bash
# Leaves in FOLDER what the tests of NICs boot: `qemu`, `linux` and `initrd`. Debian 13's QEMU is the first with SR-IOV.
# Usage: deploy/guest/prepare.sh FOLDER
set -euo pipefail

declare folder work version module file
folder="$(realpath -m "${1:?name a folder for the guest}")"
declare -r tools="$folder/trixie"
declare -r libraries="$tools/usr/lib/x86_64-linux-gnu"
cd "$(dirname "$0")"
[[ -d $tools ]] || ../unpack.sh trixie "$tools" amd64 qemu-system-x86 busybox-static kmod
work="$(mktemp --directory)"
trap 'rm -rf "$work"' EXIT

# Those programs need their own release's C library.
declare -ar loader=("$libraries/ld-linux-x86-64.so.2" --library-path "$libraries")
{
    echo '#!/usr/bin/env bash'
    printf '%q ' exec env "QEMU_MODULE_DIR=$libraries/qemu" "${loader[@]}" "$tools/usr/bin/qemu-system-x86_64" \
        -L "$tools/usr/share/qemu" -L "$tools/usr/share/seabios"
    echo '"$@"'
} >"$folder/qemu"
chmod +x "$folder/qemu"
cp "$tools"/boot/vmlinuz-* "$folder/linux"

kmod() {
    "${loader[@]}" --argv0 "$1" "$tools/usr/bin/kmod" "${@:2}"
}

version="$(basename "$tools"/usr/lib/modules/*)"
[[ -e $tools/lib ]] || ln -s usr/lib "$tools/lib"
[[ -e $tools/lib/modules/$version/modules.dep ]] || kmod depmod --basedir "$tools" "$version"
mkdir "$work/modules"
for module in virtio_pci virtio_blk virtio_console crc32c_generic ext4 9pnet_virtio 9p vfio_iommu_type1 vfio-pci igb; do
    kmod modprobe --config /dev/null --dirname "$tools" --set-version "$version" --show-depends "$module" |
        sed -n 's/^insmod \(.*\.xz\).*/\1/p' | while read -r file; do
        "$tools/usr/bin/busybox" xzcat "$file" >"$work/modules/$(basename "$file" .xz)"
        basename "$file" .xz
    done >"$work/modules/$module"
done
cp "$tools/usr/bin/busybox" init "$work"
(cd "$work" && find . | ./busybox cpio -o -H newc 2>/dev/null) >"$folder/initrd"
