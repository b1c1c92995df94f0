"""Each radio's filter gains: as its node states them, or as the bench implies if it does not."""

from dataclasses import replace

from testbed.bench.schema import Bench, RadioSpec
from testbed.bus.nodes import Nodes
from testbed.errors import InputError
from testbed.model.devices import FilterGain, RadioInfo
from testbed.radio.ad936x.filters import assumed_gain
from testbed.radio.registry import AD936X


def filter_gains(bench: Bench, nodes: Nodes) -> dict[str, FilterGain]:
    """Return the gains of each radio's filters, once the nodes are configured."""
    return {
        radio.name: nodes.filters.get(radio.name) or _unstated(bench, radio, nodes.info[radio.name])
        for radio in bench.all_radios
    }


def _unstated(bench: Bench, radio: RadioSpec, info: RadioInfo) -> FilterGain:
    """For a node of the first release, whose simulated radios are those with no firmware."""
    if radio.profile.driver != AD936X or not info.firmware:
        return FilterGain()
    try:
        gain = assumed_gain(radio.filter, bench.plan)
    except InputError as error:
        raise InputError(
            f'node "{radio.name}" does not state its filter\'s gain, so this host has to work it '
            f"out. {error} Or upgrade the testbed on the node's host."
        ) from None
    # Such a node holds its ceiling as if the filter had no loss.
    return replace(gain, tx_peak_db=max(gain.tx_peak_db, 0.0))
