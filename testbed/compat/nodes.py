"""What a node of bus revision 1 does differently, and how the controller makes up for it."""

from dataclasses import replace

from testbed.bench.schema import RadioSpec, Setup
from testbed.errors import InputError
from testbed.model.devices import FilterGain, RadioInfo
from testbed.radio.ad936x.filters import assumed_gain
from testbed.radio.registry import AD936X


def retakes_by_itself(revision: int) -> bool:
    """Return whether a node that analyses its own captures also takes faulty ones again.

    Such a node neither counts its retakes nor sends its samples, and cannot repeat a learning step.
    """
    return revision == 1


def unstated_filter_gain(setup: Setup, radio: RadioSpec, info: RadioInfo) -> FilterGain:
    """Work out from the bench the filter gain of a node that does not state it."""
    if radio.profile.driver != AD936X or not info.firmware:  # its simulated radios have no firmware
        return FilterGain()
    try:
        gain = assumed_gain(radio.filter, setup.plan)
    except InputError as error:
        raise InputError(
            f'node "{radio.name}" does not state its filter\'s gain, so this host has to work it '
            f"out. {error} Or upgrade the testbed on the node's host."
        ) from None
    # Such a node holds its ceiling as if the filter had no loss.
    return replace(gain, tx_peak_db=max(gain.tx_peak_db, 0.0))
