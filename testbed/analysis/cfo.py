"""Each radio's crystal, from the carrier offsets seen on its links."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from testbed.dsp.chain import SignalPlan


@dataclass(frozen=True)
class LinkOffset:
    """What is left on one link after the nodes' corrections."""

    sender: str
    listener: str
    offset: float  # cycles per symbol
    snr: float  # of the whole capture, which says how far to trust it


def offset_changes_ppm(
    plan: SignalPlan, names: Sequence[str], links: Sequence[LinkOffset]
) -> dict[str, float]:
    """The least-squares change to each radio's offset, with the first radio as the reference."""
    incidence = np.zeros((len(links), len(names)))
    for row, link in zip(incidence, links, strict=True):
        row[names.index(link.sender)], row[names.index(link.listener)] = 1, -1
    seen_ppm = (
        np.array([link.offset for link in links]) * plan.symbol_rate_hz / plan.centre_hz * 1e6
    )
    # Past a point the crystals' drift between captures, not noise, limits a link.
    weight = np.sqrt(np.minimum([link.snr for link in links], 1e4))
    changes = np.linalg.lstsq(incidence[:, 1:] * weight[:, None], seen_ppm * weight)[0]
    return dict(zip(names, [0.0, *changes.tolist()], strict=True))
