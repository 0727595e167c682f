#!/bin/sh
# Builds .venv with the locked dependencies and remlbench in editable mode. Safe to run again.
# scikit-sparse is installed where it can be compiled; elsewhere SciPy stands in for it.
set -eu
cd "$(dirname "$0")/.."

python=${PYTHON:-python3}
venv=.venv/bin/python

fail() {
    echo "Error: $*" >&2
    exit 1
}

can_import() {
    "$1" -c "import $2" 2>/dev/null
}

install_system_packages() {
    command -v "$python" >/dev/null || sh tools/debian-install.sh python3 ||
        fail "$python was not found. Install Python 3.11 or later."
    "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
        fail "$("$python" --version 2>&1) is too old. Name 3.11 or later: make PYTHON=python3.12"
    # Without OpenBLAS, Debian gives SuiteSparse the slow reference BLAS.
    set -- libsuitesparse-dev libopenblas0-pthread g++
    can_import "$python" ensurepip || set -- "$@" python3-venv
    headers=$("$python" -c 'import sysconfig; print(sysconfig.get_path("include"))')
    [ -f "$headers/Python.h" ] || set -- "$@" python3-dev
    sh tools/debian-install.sh "$@" || true
}

# Debian keeps pip out of Python. Unpacking its package into a scratch folder needs no rights.
borrow_debian_pip() (
    scratch=$(mktemp -d)
    trap 'rm -rf "$scratch"' EXIT
    (cd "$scratch" && apt-get -qq download python3-pip-whl && dpkg -x ./*.deb .) || exit 1
    for wheel in "$scratch"/usr/share/python-wheels/pip-*.whl; do
        $venv "$wheel/pip" install --quiet --no-index "$wheel" || exit 1
    done
)

create_environment() {
    echo "Creating .venv"
    if can_import "$python" ensurepip; then
        "$python" -m venv .venv
    else
        "$python" -m venv --without-pip .venv
        borrow_debian_pip || fail "$python has no pip to give .venv. Install python3-venv."
    fi
}

pip_install() {
    $venv -m pip install -qq --disable-pip-version-check --constraint requirements.lock "$@"
}

install_cholmod() {
    if command -v brew >/dev/null; then
        prefix=$(brew --prefix)
        export SUITESPARSE_INCLUDE_DIR="${SUITESPARSE_INCLUDE_DIR:-$prefix/include/suitesparse}"
        export SUITESPARSE_LIBRARY_DIR="${SUITESPARSE_LIBRARY_DIR:-$prefix/lib}"
    fi
    pip_install scikit-sparse >.venv/scikit-sparse.log 2>&1 && can_import $venv sksparse.cholmod
}

install_system_packages
can_import $venv pip || create_environment
echo "Installing the locked Python packages, which takes a minute or two"
pip_install --editable '.[dev,docs]'
echo "Installing scikit-sparse"
install_cholmod || cat <<'TEXT'
scikit-sparse could not be built (see .venv/scikit-sparse.log), so SciPy stands in for CHOLMOD:
the same results, more slowly. With SuiteSparse and a compiler installed, run `make setup` again.
TEXT
touch .venv/ready
