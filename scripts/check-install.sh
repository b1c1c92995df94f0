#!/bin/sh
# Installs the package as a user would, in a new environment outside the checkout, and runs the
# commands that need its shipped files. Usage: check-install.sh [PIP-REQUIREMENT]; by default a
# wheel built from this checkout.
set -eu
checkout="$(cd "$(dirname "$0")/.." && pwd)"
work="$(mktemp -d)"
trap 'rm -rf "$work"' EXIT
cd "$work"

"${PYTHON:-python3}" -m venv env
if [ $# -eq 0 ]; then
    env/bin/pip wheel --quiet --no-deps --wheel-dir dist "$checkout"
    set -- dist/*.whl
fi
env/bin/pip install --quiet --no-compile "$@"
site="$(env/bin/python -c 'import sysconfig; print(sysconfig.get_path("purelib"))')"
test -f "$site/testbed/py.typed"
test -f "$site"/comp_testbed-*.dist-info/licenses/LICENSE

# As on a machine without libiio, whatever this one has.
echo 'raise OSError("libiio is not installed")' > "$site/iio.py"

PATH="$work/env/bin:$PATH"
testbed demo --out demo > /dev/null
testbed init pluto bench
testbed firmware bench/bench.toml > /dev/null
testbed calibrate bench/bench.toml > /dev/null
testbed paper --quick --out paper > /dev/null
testbed run link --live --rounds 1 > /dev/null
test -s "$site/testbed/report/live/page.js"
test -s demo/report.html
echo "The installed package works."
