#!/usr/bin/env bash
# conda_forge.sh PYTHON FOLDER installs the pins of conda-forge.lock, for ./run and for the image.
# PYTHON needs pip or venv, with which the installer is fetched; nothing is added to that Python.
set -euo pipefail

python=$1 folder=$2 here=$(dirname "${BASH_SOURCE[0]}")
installer=$folder/.installer

if ! "$python" -c 'import pip' 2>/dev/null; then
    "$python" -m venv "$installer/venv"
    python=$installer/venv/bin/python
fi
PIP_USER=0 PIP_REQUIRE_VIRTUALENV=0 PIP_ROOT_USER_ACTION=ignore "$python" -m pip install --quiet \
    --disable-pip-version-check --require-hashes -r "$here/rattler.lock" --target "$installer/lib"
PYTHONPATH=$installer/lib "$python" "$here/conda_forge.py" --into "$folder"
rm -rf "$installer"
cp "$here/mpich_across_hosts.pth" "$("$folder/bin/python" -c 'import site; print(site.getsitepackages()[0])')"
