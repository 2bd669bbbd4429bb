#!/usr/bin/env bash
# Runs the cipher's self-test, cipher/tests/emulated.rs and its unit tests with avx512 in their names on an emulated Ice Lake.
# The emulator and its Linux are unpacked into FOLDER once, from this machine's mirror or from MIRROR. Needs no root.
# MODEL is one of Bochs's processors. Without AVX-512, as on corei7_haswell_4770, the check must fail.
# Usage: deploy/test-avx512.sh FOLDER [MODEL]
set -euo pipefail

# Bochs 2.7, in Debian 12, computes gf2p8affineqb wrongly.
declare -r release=trixie model="${2:-corei7_icelake_u}" limit=30m
declare folder work
folder="$(realpath -m "${1:?name a folder for the emulator}")"
declare -r tools="$folder/$release" console="$folder/console.log"
cd "$(dirname "$0")/.."
mkdir -p "$folder"
work="$(mktemp --directory "$folder/run.XXXXXX")"
trap 'rm -rf "$work"' EXIT

fail() {
    echo "$1" >&2
    exit 1
}

# Copies a test program into the guest, with the libraries that it needs.
add_tests() {
    declare -r name="$1"
    shift
    declare program
    program="$(cargo test --release --locked --package sheath-cipher --no-run --message-format=json-render-diagnostics "$@" |
        grep -oP '"executable":"\K[^"]+')"
    strip -o "$work/root/$name" "$program"
    ldd "$program" | grep -oP '/\S+(?= \(0x)' | xargs cp --dereference --parents --target-directory="$work/root"
}

[[ -d $tools ]] ||
    deploy/unpack.sh "$release" "$tools" cloud-amd64 bochs bochs-term bochsbios vgabios busybox-static isolinux syslinux-common xorriso
# Those programs need their own release's C library.
declare -r libraries="$tools/usr/lib/x86_64-linux-gnu"
declare -ar loader=("$libraries/ld-linux-x86-64.so.2" --library-path "$libraries")

mkdir "$work"/{root,cd}
add_tests emulated --test emulated
add_tests unit --lib
cp "$tools/usr/bin/busybox" "$work/root"
cat >"$work/root/init" <<'EOF'
#!/busybox sh
/emulated --include-ignored --color never && /unit --include-ignored --color never avx512
echo "Tests ended with status $?"
# Setting the terminal waits until its output is sent.
/busybox stty sane
/busybox poweroff -f
EOF
chmod +x "$work/root/init"

# Nothing is compressed, because the guest would have to expand it.
(cd "$work/root" && find . | ./busybox cpio -o -H newc >../cd/initrd 2>/dev/null)
cp "$tools"/boot/vmlinuz-* "$work/cd/linux"
cp "$tools"/usr/lib/{ISOLINUX/isolinux.bin,syslinux/modules/bios/ldlinux.c32} "$work/cd"
# The first line hides features that trouble Linux under Bochs. The second keeps its messages out of the results, and ends
# the run on a panic. The third shortens the boot.
echo "default linux initrd=initrd console=ttyS0,115200 noxsaves clearcpuid=xsavec,fsrm,pku" \
    "loglevel=1 panic=-1 reboot=triple" \
    "nosmp nokaslr mitigations=off cryptomgr.notests init_on_alloc=0 audit=0 lsm=capability" \
    >"$work/cd/isolinux.cfg"
"${loader[@]}" "$tools/usr/bin/xorriso" -report_about sorry -as mkisofs -quiet -o "$work/cd.iso" \
    -b isolinux.bin -no-emul-boot -boot-load-size 4 -boot-info-table "$work/cd" 2>"$folder/xorriso.log" ||
    fail "The guest's disc could not be made. See $folder/xorriso.log"

cat >"$work/bochsrc" <<EOF
cpu: model=$model, ips=100000000, reset_on_triple_fault=0
memory: guest=256, host=256
clock: sync=none
romimage: file="$tools/usr/share/bochs/BIOS-bochs-latest", options=fastboot
vgaromimage: file="$tools/usr/share/vgabios/vgabios.bin"
ata0-master: type=cdrom, path="$work/cd.iso", status=inserted
boot: cdrom
com1: enabled=1, mode=file, dev="$console"
display_library: term
speaker: enabled=0
sound: driver=dummy
panic: action=fatal
error: action=ignore
EOF
echo "Booting $model. Its console is $console" >&2
: >"$console"
# Bochs takes a power-off for an error, so only the console says how the tests ended.
TERM=dumb LTDL_LIBRARY_PATH="$libraries/bochs/plugins" timeout --foreground --signal=KILL "$limit" \
    "${loader[@]}" "$tools/usr/bin/bochs-bin" -q -f "$work/bochsrc" </dev/null &>"$folder/bochs.log" || true

tr -d '\r' <"$console"
grep -q '^Tests ended' "$console" || fail "The guest stopped early, or ran for over $limit. See $folder/bochs.log"
grep -q '^Tests ended with status 0\b' "$console" || fail "The tests failed on $model."
grep -q '^test avx512_is_available.* ok\b' "$console" || fail "The avx512 kernel's self-test did not run on $model."
echo "Passed on an emulated $model, with the avx512 kernel"
