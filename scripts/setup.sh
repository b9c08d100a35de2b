#!/usr/bin/env bash
# Makes the virtual environment $1 and installs gmrfkit in it, with what the tests need, and with CHOLMOD where that
# needs no password. If $2 is "minimal", it installs gmrfkit alone, and nothing outside the environment.
set -euo pipefail
cd "$(dirname "$0")/.."
venv=${1:-.venv}

find_python() {
    for candidate in ${PYTHON:-} python3 python3.13 python3.12 python3.11 python; do
        if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$candidate"
            return
        fi
    done
    echo "gmrfkit needs Python 3.11 or later. Name one, as in: make demo PYTHON=python3.12" >&2
    return 1
}

suitesparse_headers() {
    for prefix in ${CONDA_PREFIX:-} /usr /usr/local /opt/homebrew; do
        for folder in "$prefix/include/suitesparse" "$prefix/include"; do
            if [ -f "$folder/cholmod.h" ]; then
                echo "$folder"
                return
            fi
        done
    done
    return 1
}

# Without OpenBLAS, SuiteSparse links the reference BLAS, which is several times slower. macOS has a fast one.
has_fast_blas() {
    [ "$(uname)" = Darwin ] || compgen -G '/usr/lib*/libopenblas*' >/dev/null || compgen -G '/usr/lib/*/libopenblas*' >/dev/null
}

system_command() {
    if command -v apt-get >/dev/null; then
        echo 'apt-get update -qq && apt-get install -y -qq build-essential python3-dev libsuitesparse-dev libopenblas-dev'
    elif command -v dnf >/dev/null; then
        echo 'dnf install -y gcc gcc-c++ python3-devel suitesparse-devel openblas-devel'
    elif command -v pacman >/dev/null; then
        echo 'pacman -S --needed --noconfirm base-devel suitesparse blas-openblas'
    elif command -v brew >/dev/null; then
        echo 'brew install suite-sparse'
    fi
}

install_system_packages() {
    local command
    command=$(system_command)
    if [ -z "$command" ]; then
        echo "To use CHOLMOD, install SuiteSparse's headers and OpenBLAS, and then run: make setup"
        return
    fi
    echo "Installing SuiteSparse and OpenBLAS ..."
    if [ "$(id -u)" = 0 ] || [[ $command == brew* ]]; then
        DEBIAN_FRONTEND=noninteractive sh -c "$command" >/dev/null && return
    elif sudo -n true 2>/dev/null; then
        sudo -n env DEBIAN_FRONTEND=noninteractive sh -c "$command" >/dev/null && return
    fi
    echo "That needs a password, or failed. To use CHOLMOD, run:"
    if [[ $command == brew* ]]; then echo "    $command && make setup"; else echo "    sudo sh -c '$command' && make setup"; fi
}

install_scikit_sparse() {
    local headers major minor wanted
    headers=$(suitesparse_headers) || return 1
    major=$(awk '$2 == "SUITESPARSE_MAIN_VERSION" {print $3}' "$headers/SuiteSparse_config.h")
    minor=$(awk '$2 == "SUITESPARSE_SUB_VERSION" {print $3}' "$headers/SuiteSparse_config.h")
    wanted='scikit-sparse==0.4.16'
    if [ $((major * 100 + minor)) -ge 704 ]; then wanted='scikit-sparse>=0.5.1'; fi
    echo "Building $wanted for SuiteSparse $major.$minor ..."
    SUITESPARSE_INCLUDE_DIR=$headers SUITESPARSE_LIBRARY_DIR=${headers%/include*}/lib SUITESPARSE_LIB_DIR=${headers%/include*}/lib \
        "$venv/bin/python" -m pip install --quiet --disable-pip-version-check "$wanted"
}

has_cholmod() {
    "$venv/bin/python" -c 'import sksparse.cholmod' 2>/dev/null
}

if ! "$venv/bin/python" -m pip --version >/dev/null 2>&1; then
    python=$(find_python)
    "$python" -m venv "$venv"
fi
echo "Installing gmrfkit in $venv ..."
install=("$venv/bin/python" -m pip install --quiet --disable-pip-version-check --no-compile --editable)
if [ "${2:-}" = minimal ]; then
    "${install[@]}" .
    touch "$venv/minimal"
    exit
fi
"${install[@]}" '.[test]'
if ! suitesparse_headers >/dev/null || ! has_fast_blas; then install_system_packages; fi
if has_cholmod || { install_scikit_sparse && has_cholmod; }; then
    echo "Ready, with both back ends."
else
    echo "Ready. CHOLMOD is not installed, so the built-in back end is used."
fi
touch "$venv/minimal" "$venv/ready"
