"""Options and markers that pytest must see before it collects anything."""

import os

import pytest


def pytest_addoption(parser):
    parser.addoption(
        "--bench",
        metavar="FILE",
        help="Run the Radio contract suite on this bench file's real radios too. They transmit.",
    )


def pytest_runtest_setup(item):
    if item.get_closest_marker("libiio") is None:
        return
    from testbed.errors import RadioError
    from testbed.radio.ad936x.libiio import load_libiio

    try:
        load_libiio()
    except RadioError as error:
        if os.environ.get("TESTBED_REFERENCE_DATA"):
            pytest.fail(f"A full test run must not skip the driver: {error}", pytrace=False)
        pytest.skip(f"THE DRIVER AND THE EMULATOR ARE NOT TESTED: {error}")
