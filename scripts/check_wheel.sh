#!/usr/bin/env bash
# Build the wheel, install it alone in a new environment, and solve with it away from the checkout.
# Usage: scripts/check_wheel.sh DEVELOPMENT_ENVIRONMENT
set -euo pipefail
python=$(realpath --no-symlinks "$1/bin/python")
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

"$python" -m build --outdir "$scratch" . >"$scratch/build.log" 2>&1 || { cat "$scratch/build.log"; exit 1; }
cp meshes/lshape.msh "$scratch"
cd "$scratch"
"$python" -m venv env
env/bin/python -m pip install --quiet --no-compile ./dolfrac-*.whl
env/bin/mpiexec -n 2 env/bin/dolfrac solve --mesh lshape.msh --s 0.5 --solver schrodinger \
    --out u.xdmf --plot u.png --json >report.json
test -s u.xdmf -a -s u.png
env/bin/python -c '
import json
report = json.load(open("report.json"))
assert report["schrodinger"]["error_vs_classical"] < 1e-6 and report["energy"] > 0, report
print("The wheel works.")'
