#!/usr/bin/env bash
# Builds the package into a fresh environment, and runs every check on that copy.
# Needs only Python 3.11 or later and GCC.
set -euo pipefail
cd "$(dirname "$0")/.."

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
python3 -m venv "$work/env"
export PATH="$work/env/bin:$PATH"
unset PYTHONDONTWRITEBYTECODE PYTHONPATH

echo "== The wheel, built from the sdist with warnings as errors"
pip install --quiet build
python -m build --outdir "$work/dist" -C cmake.define.CDFCI_WERROR=ON . > "$work/build.log" ||
    { cat "$work/build.log"; exit 1; }
wheel=$(echo "$work"/dist/*.whl)
pip install --quiet "${wheel}[mpich,dev]"

# This builds while mypy leaves a core free. One portable library stands for all its widths.
cmake -S native -B "$work/sanitized" -G Ninja -DCDFCI_SANITIZE=ON -DCDFCI_WERROR=ON > /dev/null
targets=(cdfci_32_portable cdfci_{32,64,128,256}_{avx2,avx512} cdfci_{single,double}_{avx2,avx512,portable})
chosen="not (portable and (wide_strings or long_rows or step_for_step or only_hops))"
if [ "$(uname -m)" != x86_64 ]; then targets=(all) chosen=""; fi
cmake --build "$work/sanitized" --target "${targets[@]}" > "$work/build.log" &
building=$!

echo "== Style and types"
ruff check .
ruff format --check .
mypy --cache-dir "$work/mypy"
clang-format --dry-run --Werror native/*/*.[ch] scripts/*/*.c

echo "== The kernel under ASan and UBSan"
wait "$building" || { cat "$work/build.log"; exit 1; }
# Python itself does not free everything at exit, so leaks cannot be told apart.
CDFCI_KERNEL_DIR="$work/sanitized" ASAN_OPTIONS=detect_leaks=0 \
    LD_PRELOAD="$(cc -print-file-name=libasan.so)" pytest -q -n 2 tests/kernel -k "$chosen"

echo "== Under mpirun"
mpirun -n 2 pytest -q --with-mpi -p no:cacheprovider tests/mpi

echo "== Everything else"
# The slow tests, and the kernel's once more without sanitizers, wait for `check.sh --all`.
skipped=(--ignore tests/kernel -m "not slow")
if [ "${1:-}" = --all ]; then
    skipped=()
    pip install --quiet "${wheel}[ipie]"
fi
pytest -q -n 2 --dist worksteal --ignore tests/mpi "${skipped[@]}"
