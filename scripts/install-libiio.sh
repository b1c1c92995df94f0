#!/bin/sh
# Installs libiio where that needs no prompt, and otherwise says how. It never fails the build.
packages="libiio0 libiio-utils libad9361-0"

if command -v iio_info >/dev/null 2>&1; then
    echo "libiio is a system package, and is installed."
    exit 0
fi
echo "libiio is a system package ($packages), which pip cannot install. Trying apt."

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
WARNING: libiio could not be installed. Without it, the tests of the radio
driver and of the emulator are SKIPPED. On Debian or Ubuntu:
    sudo apt install $packages
Elsewhere, install release 0.24 to 0.26 of libiio.
********************************************************************************
EOF
exit 0
