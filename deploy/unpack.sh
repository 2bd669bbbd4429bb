#!/usr/bin/env bash
# Unpacks packages of another Debian release, and its Linux, into a new folder, from this machine's mirror or from MIRROR.
# With lists and a status of its own, apt neither reads nor changes what this machine has installed. Needs no root.
# Usage: deploy/unpack.sh RELEASE FOLDER LINUX_FLAVOUR PACKAGE...
set -euo pipefail

declare -r release="${1:?name a Debian release}" folder="${2:?name a folder}" flavour="${3:?name a flavour of Linux}"
shift 3
declare work mirror linux package
mkdir -p "$(dirname "$folder")"
work="$(mktemp --directory "$folder.XXXXXX")"
trap 'rm -rf "$work"' EXIT
# shellcheck disable=SC2016
mirror="${MIRROR:-$(apt-get indextargets --format '$(REPO_URI)' 'Identifier: Packages' 'Label: Debian' | sed -n 1p)}"
mkdir -p "$work"/{lists/partial,archives/partial,none,tools}
# Under root, apt downloads as another user.
chmod 755 "$work"
echo "deb [arch=amd64 target=Packages signed-by=/usr/share/keyrings/debian-archive-keyring.gpg]" \
    "${mirror:-http://deb.debian.org/debian} $release main" >"$work/sources.list"
declare -ar own=(-o "Dir::Etc::SourceList=$work/sources.list" -o "Dir::Etc::SourceParts=$work/none"
    -o "Dir::State::Lists=$work/lists" -o Dir::State::Status=/dev/null -o "Dir::Cache=$work"
    -o Dir::Cache::pkgcache=lists.bin -o Debug::NoLocking=true)
echo "Unpacking Linux and $* from Debian $release into $folder" >&2
apt-get "${own[@]}" update -qq --error-on=any
apt-get "${own[@]}" install -qq --download-only --no-install-recommends "$@" >/dev/null
linux="$(LC_ALL=C apt-cache "${own[@]}" depends "linux-image-$flavour" | grep -oP 'Depends: \Klinux-image-\S+')"
(cd "$work/archives/partial" && apt-get "${own[@]}" download -qq "$linux")
for package in "$work"/archives/{,partial/}*.deb; do
    dpkg-deb --extract "$package" "$work/tools"
done
# The folder gets its name only once it is whole.
mv --no-target-directory "$work/tools" "$folder"
