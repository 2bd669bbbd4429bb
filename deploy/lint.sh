#!/usr/bin/env bash
# Checks the scripts, the alert rules and the Kubernetes manifests with their own tools.
set -euo pipefail
cd "$(dirname "$0")"

shellcheck ../.ci/run ../fuzz/run.sh ./*.sh guest/* debian/{postinst,prerm,postrm}
promtool check rules monitoring/alerts.yml
promtool test rules monitoring/alerts-test.yml

# Debian does not package a validator. This one carries Kubernetes' schemas with it.
declare -r tools=../target/kubernetes-validate
if [[ ! -x $tools/bin/kubernetes-validate ]]; then
    python3 -m venv "$tools"
    "$tools/bin/pip" install --quiet --disable-pip-version-check kubernetes-validate==1.37.0
fi
"$tools/bin/kubernetes-validate" --strict kubernetes/*.yaml
