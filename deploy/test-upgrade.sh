#!/usr/bin/env bash
# Holds this tree against the first release: its programs must compile with today's libraries, and its daemon must hand
# running modems over to today's. Needs root, and the release in Git's history.
# Usage: [SHEATH_RELEASED=BINARY] deploy/test-upgrade.sh
set -euo pipefail

declare -r release=e88d54c
declare source work
if [[ -n ${SHEATH_RELEASED:-} ]]; then
    SHEATH_RELEASED="$(realpath -e "$SHEATH_RELEASED")"
fi
source="$(realpath "$(dirname "$0")/..")"
cd "$source"
work="$(realpath -m "${CARGO_TARGET_DIR:-target}/release-$release")"

if ! git cat-file -e "$release^{commit}" 2>/dev/null; then
    echo "The release, commit $release, is not in this checkout. Use a Git clone with its whole history." >&2
    exit 1
fi

# The files keep the commit's time, so cargo builds nothing again on a second run.
unpack() {
    rm -rf "$1"
    mkdir -p "$1"
    git archive "$release" "${@:2}" | tar -x -C "$1"
}

echo "Checking the release's command line, benchmark and fuzz targets against today's libraries"
unpack "$work/programs" Cargo.toml cli bench fuzz docs deploy
sed -i -E -e 's|^members = .*|members = ["cli", "bench", "fuzz"]|' -e "s|path = \"|&$source/|" "$work/programs/Cargo.toml"
cp Cargo.lock "$work/programs"
cargo check --manifest-path "$work/programs/Cargo.toml" --target-dir "$work/check" --workspace --all-targets

if [[ -z ${SHEATH_RELEASED:-} ]]; then
    echo "Building the release"
    unpack "$work/source"
    cargo build --manifest-path "$work/source/Cargo.toml" --target-dir "$work/build" --locked --package sheath
    SHEATH_RELEASED="$work/build/debug/sheath"
fi

export SHEATH_RELEASED
cargo test --workspace --locked --test binary -- --ignored --nocapture promises::upgrade
