#!/bin/sh
# Installs libiio where that needs no prompt, and otherwise says how.
set -- iio_info "libiio0 libiio-utils libad9361-0" "the radio driver and the emulator" \
    "install release 0.24 to 0.26 of libiio"
. "${0%/*}/apt-install.sh"
