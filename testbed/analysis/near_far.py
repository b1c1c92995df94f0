"""The near-far problem: finding the senders whose pilots would drown others if sent at once."""

from collections.abc import Mapping, Sequence

from testbed.analysis.estimators import PilotEstimator, Responses

# A link's gain is known to 0.05 dB once its linear SINR, summed over its pilots, reaches this.
PRECISE = 15000.0
_DROWNING_FACTOR = 2.0  # a sender drowns a link if it raises that link's floor by this factor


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
        responses = fits[receiver]
        for own in estimator.required:
            if (found := responses.get(own)) is None:
                drowning = list(senders)
            elif period * found.snr * (1 - found.excluded_share) < PRECISE:
                most_floor = _DROWNING_FACTOR * estimator.floor(found.signal).sum()
                drowning = [
                    name
                    for name, other in responses.items()
                    if estimator.floor(found.signal + other.signal).sum() > most_floor
                ]
            else:
                continue
            clashes |= {frozenset((own, other)) for other in drowning}
    groups: list[list[str]] = []
    for name in senders:
        for group in groups:
            if not any(frozenset((name, other)) in clashes for other in group):
                group.append(name)
                break
        else:
            groups.append([name])
    return groups
