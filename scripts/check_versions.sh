#!/usr/bin/env bash
# Runs the tests, or those named after the environment $1, side by side in two more environments within it:
# Python 3.11 with the oldest versions that pyproject.toml admits, and Python 3.13 with the newest.
set -euo pipefail
cd "$(dirname "$0")/.."
venv=$1
shift

check() {
    local version=$1 resolution=$2 folder=$venv/python$1 python
    shift 2
    # uv finds a Python on the PATH or fetches one, but does not see those that pyenv has hidden.
    python=$(compgen -G "${PYENV_ROOT:-$HOME/.pyenv}/versions/$version.*/bin/python" | tail -n 1) || python=$version
    "$venv/bin/uv" venv --quiet --clear --python "$python" "$folder"
    "$venv/bin/uv" pip install --quiet --python "$folder" --resolution "$resolution" --editable '.[test]'
    NUMBA_CACHE_DIR=$(cd "$folder" && pwd)/kernels OPENBLAS_NUM_THREADS=1 \
        "$folder/bin/python" -m pytest --quiet -p no:cacheprovider -rfE --disable-warnings --basetemp "$folder/tmp" "$@" |
        sed "s/^/Python $version, $resolution: /"
}

check 3.11 lowest-direct "$@" &
oldest=$!
check 3.13 highest "$@" &
status=0
wait $! || status=1
wait $oldest || status=1
exit $status
