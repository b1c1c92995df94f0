"""Each claim of the paper's results, beside the numbers that bear on it."""

import numpy as np

from testbed.records.sealed import Record
from testbed.report.page import number
from testbed.report.paper_figures import METHODS, depth
from testbed.study.paper.run import Paper
from testbed.study.sweep.table import grouped

_LOW_DB = -5.0  # low enough for Q-Percell to have a median on the smaller arrays


def claims(paper: Paper) -> list[tuple[str, str]]:
    return [*_power(paper), _duality(paper), *_sinr(paper), _quantizers(paper)]


def _power(paper: Paper) -> list[tuple[str, str]]:
    curves = grouped(paper.curves["power"], "cells", "antennas", "bits", "method")

    def point(antennas: int, bits: object, method: str, target_db: float, cells: int = 7) -> Record:
        return next(r for r in curves[cells, antennas, bits, method] if r["target_db"] == target_db)

    def met(antennas: int, bits: object, method: str) -> str:
        points = [point(antennas, bits, method, target_db) for target_db in (0, 10, 20)]
        shares = ", ".join(f"{100 * row['met'] / row['drops']:.0f}" for row in points)
        return f"{METHODS[method]}, {depth(bits)}, meets 0, 10 and 20 dB in {shares} % of drops."

    def saving(antennas: int, target_db: float, cells: int = 7) -> str:
        both = [point(antennas, 3, m, target_db, cells) for m in ("q-percell", "q-icomp")]
        return _difference(*(row["median_power_dbm"] for row in both))

    few, many = (point(n, 3, "q-icomp", 0)["median_power_dbm"] for n in (16, 128))
    reached_db = _target_at(curves[7, 128, 3, "q-icomp"], few)
    return [
        ("With 16 antennas Q-Percell diverges at low targets", met(16, "inf", "q-percell")),
        (
            "With 16 antennas Q-iCoMP diverges too at few bits, but later",
            f"{met(16, 2, 'q-icomp')} {met(16, 2, 'q-percell')}",
        ),
        ("With 128 antennas Q-Percell diverges at medium targets", met(128, 3, "q-percell")),
        (
            "With 128 antennas Q-iCoMP does not diverge from 3 bits up",
            f"{met(128, 3, 'q-icomp')} {met(128, 'inf', 'q-icomp')}",
        ),
        (
            "Q-iCoMP needs much less power than Q-Percell",
            f"At 3 bits it saves {saving(16, _LOW_DB)} with 16 antennas at −5 dB; with 128, "
            f"{saving(128, 0)} at 0 dB and {saving(128, 5)} at 5 dB.",
        ),
        (
            "128 antennas gain over 10 dB of SINR on 16",
            f"At 3 bits, the power that gives 0 dB with 16 gives {_difference(reached_db, 0)} with "
            f"128. At 0 dB the power falls by {_difference(few, many)}.",
        ),
        (
            "The gain over Q-Percell grows with antennas and cells",
            f"At 3 bits and −5 dB it is {saving(16, _LOW_DB)} with 7 cells of 16 antennas, "
            f"{saving(128, _LOW_DB)} with 128 antennas, and {saving(16, _LOW_DB, 2)} with 2 cells.",
        ),
    ]


def _difference(first: float | None, second: float | None) -> str:
    return "(no median)" if first is None or second is None else f"{number(first - second, 1)} dB"


def _target_at(curve: list[Record], power_dbm: float | None) -> float | None:
    """The target at which the curve passes this power, if it does."""
    drawn = [row for row in curve if row["median_power_dbm"] is not None]
    powers_dbm = [row["median_power_dbm"] for row in drawn]
    if power_dbm is None or not drawn or not powers_dbm[0] <= power_dbm <= powers_dbm[-1]:
        return None
    return float(np.interp(power_dbm, powers_dbm, [row["target_db"] for row in drawn]))


def _duality(paper: Paper) -> tuple[str, str]:
    rows = [row for row in paper.curves["duality"] if row["met"]]
    gap_db, error_db = (
        max((row[key] for row in rows), default=np.nan)
        for key in ("largest_gap_db", "largest_sinr_error_db")
    )
    return (
        "The uplink and downlink totals are equal",
        f"Over {sum(row['met'] for row in rows)} solutions they differ by at most {gap_db:.0e} dB, "
        f"with every SINR within {error_db:.0e} dB of its target.",
    )


def _sinr(paper: Paper) -> list[tuple[str, str]]:
    found = []
    for row in paper.curves["sinr"]:
        under = f"{100 * row['share_under_target']:.1f} % of users are under the target"
        extra = f"{_difference(row['median_extra_power_db'], 0)} more power than Q-iCoMP"
        if row["method"] == "q-icomp":
            text = f"{under}, after a median of {row['median_steps']:.0f} steps."
            found.append(("Q-iCoMP puts every user on the target", text))
        elif row["method"] == "q-percell":
            diverged = f"it diverges in {row['diverged']} of {row['drops']} drops"
            text = f"{under}, as {diverged}. It takes {extra}."
            found.append(("Q-Percell misses for about 5 % of users, at great power", text))
        else:
            text = (
                f"{100 * (1 - row['share_half_db_under']):.1f} % of {row['users']} users are. The "
                f"5th percentile is {number(row['percentile_5_db'])} dB and the worst "
                f"{number(row['least_db'])} dB, with {extra}."
            )
            found.append((f"{METHODS[row['method']]}: less than 0.5 dB under the target", text))
    return found


def _quantizers(paper: Paper) -> tuple[str, str]:
    measured = (row for row in paper.curves["quantizers"] if row["users"])
    ranges = [
        f"{depth(bits)} {number(min(row['least_gap_db'] for row in rows), signed=True)} to "
        f"{number(max(row['largest_gap_db'] for row in rows), signed=True)}"
        for (bits,), rows in grouped(measured, "bits").items()
    ]
    return (
        "(Assumed) Additive noise stands in for a quantiser",
        f"Measured less model SINR, in dB: {'; '.join(ranges) or 'no run was feasible'}.",
    )
