#!/usr/bin/env bash
# Builds a manylinux wheel into dist/, and runs the main job from it with no compiler in reach.
# The wheel needs the glibc of the machine that builds it, so build a release on an old one.
# CC=clang checks that compiler, which needs its OpenMP runtime (libomp-dev on Debian).
set -euo pipefail
cd "$(dirname "$0")/.."
project=$PWD

work=$(mktemp -d)
trap 'command -p rm -rf "$work"' EXIT  # PATH has no rm by then
python3 -m venv "$work/tools"
python3 -m venv "$work/user"
unset PYTHONPATH
export PATH="$work/tools/bin:$PATH"

pip install --quiet auditwheel build patchelf
python -m build --outdir "$work/plain" -C cmake.define.CDFCI_WERROR=ON . > "$work/build.log" ||
    { cat "$work/build.log"; exit 1; }
auditwheel repair --wheel-dir "$work/repaired" "$work"/plain/*.whl
wheel=$(echo "$work"/repaired/*.whl)
auditwheel show "$wheel"

cd "$work"
export PATH="$work/user/bin"
pip install --quiet --only-binary :all: "${wheel}[mpich]"
cdfci-hpc example n2
# The SCF runs on PySCF's OpenMP runtime, and the kernel on the one in the wheel.
mpiexec -n 2 python -m cdfci_hpc.curve n2.yaml --set "scan.r=[2.118, 2.4]" \
    --set solver.tolerance=1e-2 --set resources.threads=2 --set "resources.memory=2 GB"
python - "$wheel" "$project/dist" <<'PYTHON'
import pathlib, shutil, sys

import cdfci_hpc

energy = cdfci_hpc.load("n2.out/r=2.118").energy
assert 0 < energy + 109.2821727 < 1e-2, energy  # Wang, Li and Lu (2019)
pathlib.Path(sys.argv[2]).mkdir(exist_ok=True)
print(shutil.copy(sys.argv[1], sys.argv[2]))
PYTHON
