#!/bin/sh
# Installs system packages where that needs no prompt, and otherwise says how. It never fails the
# build. Usage: apt-install.sh PROGRAM "PACKAGES" "what is tested with them" "advice for elsewhere"
program="$1" packages="$2"

if command -v "$program" >/dev/null 2>&1; then
    echo "The system packages $packages are installed."
    exit 0
fi
echo "pip cannot install the system packages $packages. Trying apt."

if [ "$(id -u)" = 0 ]; then as_root="env"; else as_root="sudo -n env"; fi
apt_get() {
    $as_root DEBIAN_FRONTEND=noninteractive apt-get -qq -y "$@" </dev/null
}
install() {
    # shellcheck disable=SC2086
    apt_get install --no-install-recommends $packages
}
if command -v apt-get >/dev/null 2>&1 && $as_root true >/dev/null 2>&1; then
    if install || { apt_get update && install; }; then
        echo "Installed $packages."
        exit 0
    fi
fi

cat >&2 <<EOF
********************************************************************************
WARNING: the tests of $3 will be SKIPPED.
On Debian or Ubuntu:
    sudo apt install $packages
Elsewhere, $4.
********************************************************************************
EOF
exit 0
