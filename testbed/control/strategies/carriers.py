"""Finding beacons at the users themselves, so that no samples cross the bus."""

from collections.abc import Mapping

from testbed.bus import analysis_messages as s
from testbed.control.rig import Rig
from testbed.control.strategies.asking import examine
from testbed.dsp.acquisition import CAPTURE_PERIOD, Beacon
from testbed.dsp.chain import Weights
from testbed.dsp.waveform import Waveforms


def find_at_users(
    rig: Rig, weights: Mapping[str, Weights], beacon: Waveforms, reach: float
) -> dict[str, Beacon]:
    fields = {user.name: {"seed": beacon.seeds[0], "reach": reach} for user in rig.bench.users}
    replies = examine(rig, weights, s.Hail, CAPTURE_PERIOD, fields, s.Hailed)
    # A link's SNR would be a cross-cell gain, so all links are trusted alike.
    return {name: Beacon(r.offset, 1.0) for name, r in replies.items() if r.offset is not None}
