"""Which senders have to send their pilots apart, because one would drown another."""

from collections.abc import Mapping, Sequence

from testbed.analysis.estimators import PilotEstimator, Responses

# A link's SINR added up over its pilots, at which its gain is known to 0.05 dB.
PRECISE = 15000.0
_WORTH_A_STEP = 2.0  # the residual, over what it would be without the others


def separate(
    senders: Sequence[str],
    estimators: Mapping[str, PilotEstimator],
    fits: Mapping[str, Responses],
    period: int,
) -> list[list[str]]:
    """Split senders that were fitted together into few groups, in which none is drowned.

    The ADCs' distortion follows the sum of all pilots, so a loud sender raises the others' noise.
    """
    clashes: set[frozenset[str]] = set()
    for receiver, estimator in estimators.items():
        heard = fits[receiver]
        for own in estimator.required:
            if (found := heard.get(own)) is None:
                drowning = list(senders)
            elif period * found.snr * (1 - found.excluded_share) < PRECISE:
                alone = estimator.floor(found.signal).sum()
                drowning = [
                    name
                    for name, other in heard.items()
                    if estimator.floor(found.signal + other.signal).sum() > _WORTH_A_STEP * alone
                ]
            else:
                continue
            clashes |= {frozenset((own, other)) for other in drowning}
    groups: list[list[str]] = []
    for name in senders:
        free = (g for g in groups if all(frozenset((name, other)) not in clashes for other in g))
        if (group := next(free, None)) is None:
            groups.append([name])
        else:
            group.append(name)
    return groups
