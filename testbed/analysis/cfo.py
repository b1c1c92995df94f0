"""Estimating each radio's crystal error from the carrier frequency offsets (CFOs) on its links."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from testbed.dsp.chain import SignalPlan

# Two crystals may be 50 ppm apart. The search covers twice that, if the receiver's filter allows.
_SEARCHED_PPM = 100.0
_MAX_BEACON_CFO = 0.42  # cycles per symbol


@dataclass(frozen=True)
class LinkCfo:
    """The CFO that is left on one link after the nodes' corrections."""

    sender: str
    receiver: str
    cfo: float  # cycles per symbol
    snr: float  # linear, summed over the capture; it sets the link's weight in a fit


def max_beacon_cfo(plan: SignalPlan) -> float:
    """Return the largest CFO at which a beacon is searched for, in cycles per symbol either way."""
    return min(_SEARCHED_PPM * 1e-6 * plan.centre_hz / plan.symbol_rate_hz, _MAX_BEACON_CFO)


def cfo_ppm(plan: SignalPlan, cfo: float) -> float:
    """Return the difference in ppm between two crystals whose CFO is `cfo` cycles per symbol."""
    return cfo * plan.symbol_rate_hz / plan.centre_hz * 1e6


def connected_groups(names: Sequence[str], links: Sequence[LinkCfo]) -> list[list[str]]:
    """Return `names` in the groups that these links join, directly or through other radios."""
    group = {name: {name} for name in names}
    for link in links:
        ends = link.sender, link.receiver
        joined = {member for end in ends for member in group.get(end, {end})}
        group |= dict.fromkeys(joined, joined)
    members = (tuple(other for other in names if other in group[name]) for name in names)
    return [list(each) for each in dict.fromkeys(members)]


def offset_changes_ppm(
    plan: SignalPlan, names: Sequence[str], links: Sequence[LinkCfo]
) -> dict[str, float]:
    """Return the least-squares change to each radio's offset. The first radio is the reference."""
    incidence = np.zeros((len(links), len(names)))
    for row, link in zip(incidence, links, strict=True):
        row[names.index(link.sender)], row[names.index(link.receiver)] = 1, -1
    measured_ppm = np.array([cfo_ppm(plan, link.cfo) for link in links])
    # Above an SNR of 40 dB, the crystals' drift between captures limits a link more than noise.
    weight = np.sqrt(np.minimum([link.snr for link in links], 1e4))
    changes = np.linalg.lstsq(incidence[:, 1:] * weight[:, None], measured_ppm * weight)[0]
    return dict(zip(names, [0.0, *changes.tolist()], strict=True))
