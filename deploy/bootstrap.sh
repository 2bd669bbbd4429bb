#!/usr/bin/env bash
# Makes a minimal Debian system in a new folder, from this machine's mirror or from MIRROR. Needs root.
# Usage: deploy/bootstrap.sh RELEASE FOLDER
set -euo pipefail

declare -r release="${1:?name a Debian release}" system="${2:?name a folder}"
declare mirror
# shellcheck disable=SC2016
mirror="${MIRROR:-$(apt-get indextargets --format '$(REPO_URI)' 'Identifier: Packages' 'Label: Debian' | sed -n 1p)}"

# The folder gets its name only once it is whole. Without a mirror, debootstrap takes its default.
mkdir -p "$(dirname "$system")"
rm -rf --one-file-system "$system.new"
unshare --mount debootstrap --variant=minbase "$release" "$system.new" ${mirror:+"$mirror"} >/dev/null
mv --no-target-directory "$system.new" "$system"
