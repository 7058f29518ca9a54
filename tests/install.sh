#!/bin/sh
# Install each argument in a new environment outside the checkout, and run the README's example.
set -eu
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
sed -n '/^```python/,/^```$/p' README.md | grep -v '^```' >"$work/example.py"
test -s "$work/example.py"

for source in "$@"; do
    echo "Installing $source"
    "${PYTHON:-python3}" -m venv --clear "$work/env"
    "$work/env/bin/python" -m pip install --quiet --disable-pip-version-check "$source"
    (cd "$work" && env/bin/python example.py)
    ls "$work"/env/lib/*/site-packages/ot_son/py.typed >/dev/null
    ls "$work"/env/lib/*/site-packages/ot_son/_kernels.pyi >/dev/null
done
