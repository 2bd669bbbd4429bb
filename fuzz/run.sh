#!/usr/bin/env bash
# Runs targets under libFuzzer, as many at once as there are cores. Corpora, logs and findings go in target/fuzz.
# Usage: fuzz/run.sh SECONDS [TARGET...]
set -euo pipefail
cd "$(dirname "$0")/.."

declare -r seconds="${1:?give the seconds for each target}" out=target/fuzz platform=x86_64-unknown-linux-gnu
shift
(($# > 0)) || set -- frames uepi bpkm tlvs ip snmp import socket inspect

declare -r coverage=-Cllvm-args=-sanitizer-coverage
RUSTFLAGS="-Cpasses=sancov-module $coverage-level=4 $coverage-inline-8bit-counters $coverage-pc-table $coverage-trace-compares" \
    cargo build --locked --package sheath-fuzz --features libfuzzer --target "$platform" --target-dir "$out"

# shellcheck disable=SC2016
printf '%s\n' "$@" | xargs --max-procs="$(nproc)" -I{} sh -c '
    cd "$1" && mkdir -p "corpus/$4"
    SHEATH_FUZZ="$4" "$2/debug/sheath-fuzz" "corpus/$4" -max_total_time="$3" -max_len=8192 -timeout=10 -artifact_prefix="$4-" >"$4.log" 2>&1
    status=$?
    echo "$4: $(grep -E "DONE|panicked|ERROR" "$4.log")"
    exit $status' - "$out" "$platform" "$seconds" {}
