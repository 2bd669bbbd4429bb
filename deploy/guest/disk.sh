#!/usr/bin/env bash
# Makes FOLDER/disk: a Debian system under systemd, with all that PACKAGE needs and recommends, but without PACKAGE.
# It gives the test a shell on the virtio console. Needs root, and deploy/guest/prepare.sh first.
# Usage: deploy/guest/disk.sh FOLDER PACKAGE
set -euo pipefail

declare folder release
folder="$(realpath "${1:?name the folder of the guest}")"
# A package is for the release that built it.
release="$(sed -n 's/^VERSION_CODENAME=//p' /etc/os-release)"
declare -r system="$folder/system-$release"

[[ -d $system ]] || "$(dirname "$0")/../bootstrap.sh" "$release" "$system"
cp "${2:?name the package}" "$system/sheath.deb"
# The mounts end with the namespace.
# shellcheck disable=SC2016
unshare --mount sh -ec 'mount -t proc proc "$1/proc"; exec chroot "$1" sh -ec "$2"' - "$system" '
    export DEBIAN_FRONTEND=noninteractive
    apt-get install -qq --yes --no-install-recommends systemd udev dbus kmod /sheath.deb \
        $(dpkg-deb --field /sheath.deb Recommends | tr -d ,)
    dpkg --purge sheath
    deluser sheath
    apt-get clean
    rm /sheath.deb' >/dev/null
cp --archive --update "$folder/trixie/usr/lib/modules" "$system/lib"
mkdir -p "$system/work" "$system/etc/systemd/system/multi-user.target.wants"
cat >"$system/etc/systemd/system/test-shell.service" <<'END'
[Service]
ExecStartPre=mount -t 9p -o trans=virtio,msize=512000 work /work
ExecStart=sh -c 'exec 3<>/dev/hvc0; stty raw -echo <&3; echo @booted >&3; tee <&3 | bash >&3 2>&1'
END
ln -sf ../test-shell.service "$system/etc/systemd/system/multi-user.target.wants"
ln -sf /dev/null "$system/etc/systemd/system/serial-getty@.service"
rm -f "$folder/disk"
mke2fs -q -t ext4 -d "$system" "$folder/disk" 2G >/dev/null
