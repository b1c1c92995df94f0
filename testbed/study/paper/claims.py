"""Each claim of the paper's results, with what was found and whether that bears it out."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from testbed.records.tables import grouped
from testbed.study.paper.figures import PowerPoint, SinrPoint
from testbed.study.paper.run import Paper
from testbed.study.paper.scenario import DISTRIBUTED, NEAR_DB, Bits

Verdict = Literal["yes", "in part", "no", "cannot tell"]

METHODS = {
    "q-icomp": "Q-iCoMP",
    "q-percell": "Q-Percell",
    **{name: f"Distributed, {p} pilots, {s} steps" for name, (p, s) in DISTRIBUTED.items()},
}
_LOW_DB = -5.0  # a target low enough for Q-Percell to have a median on the smaller arrays
_MUCH_DB = 3.0  # "Much" more power means twice as much.
_OFTEN_SHARE = 0.25  # A method "diverges" if it fails on this share of the drops.


@dataclass(frozen=True)
class Claim:
    """What the paper says, and what this computation makes of it."""

    says: str
    finding: str
    holds: Verdict


def claims(paper: Paper) -> Iterator[Claim]:
    """Yield the claims in the order of the figures."""
    curves = _Curves(paper)
    yield from _divergence(curves)
    yield from _savings(curves)
    yield _duality(paper)
    yield from _sinr({point.method: point for point in paper.sinr})
    yield _quantizers(paper)


def depth(bits: Bits) -> str:
    """Return a bit depth as an adjective."""
    return "unquantised" if bits == "inf" else f"{bits}-bit"


class _Curves:
    def __init__(self, paper: Paper) -> None:
        self._curves = grouped(paper.power, lambda p: (p.cells, p.antennas, p.bits, p.method))

    def at(
        self, antennas: int, bits: Bits, method: str, target_db: float, cells: int = 7
    ) -> PowerPoint:
        curve = self._curves[cells, antennas, bits, method]
        return next(point for point in curve if point.target_db == target_db)

    def failing(self, antennas: int, bits: Bits, method: str) -> tuple[list[float], str]:
        """Return the shares of drops that fail at 0, 10 and 20 dB, and a sentence on them."""
        points = [self.at(antennas, bits, method, target_db) for target_db in (0, 10, 20)]
        shares = [1 - point.met / point.drops for point in points]
        low, middle, high = (f"{100 * share:.0f} %" for share in shares)
        return shares, (
            f"With {depth(bits)} converters, {METHODS[method]} fails on {low} of drops at 0 dB, "
            f"{middle} at 10 dB and {high} at 20 dB."
        )

    def median_dbm(self, antennas: int, method: str, target_db: float, cells: int = 7) -> float:
        """Return the median power at 3 bits, or NaN where half of the drops fail."""
        dbm = self.at(antennas, 3, method, target_db, cells).median_power_dbm
        return np.nan if dbm is None else dbm

    def saving_db(self, antennas: int, target_db: float, cells: int = 7) -> float:
        percell_dbm = self.median_dbm(antennas, "q-percell", target_db, cells)
        return percell_dbm - self.median_dbm(antennas, "q-icomp", target_db, cells)

    def target_at(self, antennas: int, power_dbm: float) -> float:
        """Return the target at which Q-iCoMP's 3-bit curve passes this power, or NaN."""
        curve = self._curves[7, antennas, 3, "q-icomp"]
        drawn = [(p.median_power_dbm, p.target_db) for p in curve if p.median_power_dbm is not None]
        if not drawn:
            return np.nan
        dbm, target_db = np.array(drawn).T
        return float(np.interp(power_dbm, dbm, target_db, left=np.nan, right=np.nan))


def _divergence(curves: _Curves) -> Iterator[Claim]:
    shares, text = curves.failing(16, "inf", "q-percell")
    says = "With 16 antennas, Q-Percell diverges at low targets, even unquantised."
    yield Claim(says, text, _verdict(shares[0] >= _OFTEN_SHARE))

    icomp, first = curves.failing(16, 2, "q-icomp")
    percell, second = curves.failing(16, 2, "q-percell")
    says = "With 16 antennas and few bits, Q-iCoMP diverges too, but later."
    holds = _verdict(icomp[-1] >= _OFTEN_SHARE and sum(icomp) < sum(percell))
    yield Claim(says, f"{first} {second}", holds)

    shares, text = curves.failing(128, 3, "q-percell")
    says = "With 128 antennas, Q-Percell diverges at medium targets."
    yield Claim(says, text, _verdict(shares[1] >= _OFTEN_SHARE))

    shares, text = curves.failing(128, 3, "q-icomp")
    says = "With 128 antennas and 3 bits or more, Q-iCoMP does not diverge."
    yield Claim(says, text, _verdict(not any(shares), in_part=not any(shares[:2])))


def _savings(curves: _Curves) -> Iterator[Claim]:
    saved = [curves.saving_db(128, target_db) for target_db in (0, 5)]
    percell_dbm, icomp_dbm = (curves.median_dbm(128, m, 10) for m in ("q-percell", "q-icomp"))
    only_icomp = np.isnan(percell_dbm) and np.isfinite(icomp_dbm)
    text = (
        f"With 3 bits and 128 antennas, the median saving is {_db(saved[0])} at a target of 0 dB "
        f"and {_db(saved[1])} at 5 dB."
    )
    if only_icomp:
        text += " At 10 dB Q-iCoMP has a median, and Q-Percell fails on half of the drops or more."
    holds = _verdict(min(saved) >= _MUCH_DB, in_part=only_icomp or max(saved) >= _MUCH_DB)
    yield Claim("Q-iCoMP needs much less power than Q-Percell.", text, holds)

    reached_db = curves.target_at(128, curves.median_dbm(16, "q-icomp", 0))
    text = (
        f"At 3 bits, the power that gives 0 dB with 16 antennas gives {_db(reached_db)} with 128."
    )
    holds = _verdict(reached_db > 10, in_part=reached_db > 9, given=[reached_db])
    yield Claim("128 antennas gain over 10 dB of SINR on 16.", text, holds)

    base, two, many = (curves.saving_db(n, _LOW_DB, c) for n, c in ((16, 7), (16, 2), (128, 7)))
    lead = "At 3 bits and −5 dB, the median saving is"
    text = f"{lead} {_db(two)} with 2 cells of 16 antennas, and {_db(base)} with 7."
    holds = _verdict(base > two, given=[base, two])
    yield Claim("The gain over Q-Percell grows with the number of cells.", text, holds)
    text = f"{lead} {_db(base)} with 7 cells of 16 antennas, and {_db(many)} with 128 antennas."
    holds = _verdict(many > base, given=[base, many])
    yield Claim("The gain over Q-Percell grows with the number of antennas.", text, holds)


def _duality(paper: Paper) -> Claim:
    met = [point for point in paper.duality if point.met]
    gap_db = max((point.largest_gap_db or 0 for point in met), default=np.nan)
    error_db = max((point.largest_sinr_error_db or 0 for point in met), default=np.nan)
    return Claim(
        "The least uplink and downlink totals are equal.",
        f"Over {sum(point.met for point in met)} solutions they differ by at most {gap_db:.0e} dB, "
        f"and every SINR is within {error_db:.0e} dB of its target.",
        _verdict(max(gap_db, error_db) < 1e-3, given=[gap_db]),
    )


def _sinr(points: dict[str, SinrPoint]) -> Iterator[Claim]:
    if not points:
        return
    icomp, percell = points["q-icomp"], points["q-percell"]
    yield Claim(
        "Q-iCoMP puts every user on the target.",
        f"It leaves {_percent(icomp.share_under_target)} of users under the target, after a median "
        f"of {icomp.median_steps:.0f} steps.",
        _verdict(icomp.share_under_target == 0),
    )
    yield Claim(
        "Q-Percell leaves about 5 % of users under the target.",
        f"It leaves {_percent(percell.share_under_target)}, as it diverges on "
        f"{percell.diverged} of {percell.drops} drops.",
        _verdict(0.025 <= percell.share_under_target <= 0.1, in_part=percell.diverged > 0),
    )
    median_db, tail_db = percell.median_extra_power_db, percell.percentile_95_extra_power_db
    yield Claim(
        "Q-Percell needs implausible power to meet the target.",
        f"It needs {_db(median_db)} more than Q-iCoMP in the median, and {_db(tail_db)} more at "
        "the 95th percentile. On the drops where it converges, its mean power is "
        f"{_db(percell.mean_power_excess_db)} higher.",
        _verdict((median_db or np.inf) >= _MUCH_DB, in_part=(tail_db or np.inf) >= _MUCH_DB),
    )
    for name, (pilots, steps) in DISTRIBUTED.items():
        if point := points.get(name):
            near = 1 - point.share_half_db_under
            yield Claim(
                f"Distributed Q-iCoMP with {pilots} pilots ends less than {NEAR_DB} dB under the "
                "target.",
                f"After {steps} steps, {_percent(near)} of {point.users} users do. The 5th "
                f"percentile is {_db(point.percentile_5_db, 2)} and the worst is "
                f"{_db(point.least_db, 2)}. It needs {_db(point.median_extra_power_db)} more than "
                "Q-iCoMP in the median.",
                _verdict(near >= 0.99, in_part=near >= 0.9),
            )


def _quantizers(paper: Paper) -> Claim:
    ranges, worst_db = [], []
    for bits, points in grouped((p for p in paper.quantizers if p.users), lambda p: p.bits).items():
        ends = np.array([(point.least_gap_db, point.largest_gap_db) for point in points], float)
        ranges.append(f"from {_db(ends.min(), 2)} to {_db(ends.max(), 2)} when {depth(bits)}")
        worst_db.append(abs(ends).max())
    says = "Additive noise stands in for a quantiser (an assumption)."
    if not ranges:
        return Claim(says, "No run was feasible.", "cannot tell")
    holds = _verdict(max(worst_db) < NEAR_DB, in_part=min(worst_db) < NEAR_DB)
    return Claim(says, f"Measured less model SINR runs {'; '.join(ranges)}.", holds)


def _verdict(holds: object, in_part: object = False, given: list[float] | None = None) -> Verdict:
    """Return the verdict, or "cannot tell" if any of the values `given` is missing."""
    if not np.isfinite(given or []).all():
        return "cannot tell"
    if holds:
        return "yes"
    return "in part" if in_part else "no"


def _db(value: float | None, digits: int = 1) -> str:
    if value is None or not np.isfinite(value):
        return "an unknown amount (too many drops fail)"
    return f"{value:z.{digits}f} dB".replace("-", "−")


def _percent(share: float) -> str:
    return f"{100 * share:.1f} %"
