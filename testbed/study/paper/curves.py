"""From the rows of every drop to the numbers that are drawn and quoted."""

from collections.abc import Mapping, Sequence

import numpy as np

from testbed.records.sealed import Record
from testbed.solver.limits import MET_WITHIN_DB
from testbed.study.paper.scenario import TARGET_DB
from testbed.study.sweep.table import grouped, median_power_dbm

Rows = list[Record]
NEAR_DB = 0.5


def curves_of(drops: Mapping[str, Rows]) -> dict[str, Rows]:
    return {
        "power": _power(drops["power"]),
        "duality": _duality(drops["duality"]),
        "sinr": _sinr(drops["sinr"]),
        "quantizers": _quantizers(drops["quantizers"]),
    }


def _power(rows: Rows) -> Rows:
    keys = ("cells", "antennas", "bits", "method", "target_db")
    return [
        dict(zip(keys, values, strict=True))
        | _counts(group, "met", "missed", "diverged", "infeasible", "failed")
        | {"median_power_dbm": median_power_dbm(group, "power_dbm")}
        for values, group in grouped(rows, *keys).items()
    ]


def _duality(rows: Rows) -> Rows:
    keys, curves = ("antennas", "bits", "target_db"), []
    for values, group in grouped(rows, *keys).items():
        met = [row for row in group if row["status"] == "met"]
        gaps_db = (abs(row["uplink_power_dbm"] - row["downlink_power_dbm"]) for row in met)
        curves.append(
            dict(zip(keys, values, strict=True))
            | _counts(group, "met", "infeasible", "failed")
            | {
                "median_uplink_power_dbm": median_power_dbm(group, "uplink_power_dbm"),
                "median_downlink_power_dbm": median_power_dbm(group, "downlink_power_dbm"),
                "largest_gap_db": max(gaps_db, default=None),
                "largest_sinr_error_db": max((row["sinr_error_db"] for row in met), default=None),
            }
        )
    return curves


def _sinr(rows: Rows) -> Rows:
    solved = [row for row in rows if row["user"] is not None]
    least_dbm = {
        row["drop"]: row["total_power_dbm"] for row in solved if row["method"] == "q-icomp"
    }
    curves = []
    for (method,), group in grouped(solved, "method").items():
        short_db = TARGET_DB - np.array([row["sinr_db"] for row in group])
        # A distributed method's power counts whatever SINRs it reaches.
        drops = [
            row
            | {"extra_db": row["total_power_dbm"] - least_dbm[row["drop"]]}
            | ({"status": "met"} if row["status"] == "estimated" else {})
            for row in group
            if row["user"] == 0
        ]
        curves.append(
            {"method": method, **_counts(drops, "diverged"), "left_out": len(rows) - len(solved)}
            | {
                "users": len(group),
                "share_under_target": float(np.mean(short_db > MET_WITHIN_DB)),
                "share_half_db_under": float(np.mean(short_db >= NEAR_DB)),
                "percentile_5_db": float(TARGET_DB - np.percentile(short_db, 95)),
                "least_db": float(TARGET_DB - short_db.max()),
                "median_power_dbm": median_power_dbm(drops, "total_power_dbm"),
                "median_extra_power_db": median_power_dbm(drops, "extra_db"),
                "median_steps": float(np.median([row["steps"] for row in drops])),
            }
        )
    return curves


def _quantizers(rows: Rows) -> Rows:
    curves = []
    for (network, bits), runs in grouped(rows, "network", "bits").items():
        measured = [row for row in runs if row["status"] == "measured"]
        counts = {"drops": len(grouped(runs, "drop"))}
        counts["left_out"] = counts["drops"] - len(grouped(measured, "drop"))
        for way in ("uplink", "downlink"):
            gaps_db = [r["measured_db"] - r["model_db"] for r in measured if r["direction"] == way]
            curves.append(
                {"network": network, "bits": bits, "direction": way, **counts}
                | {
                    "users": len(gaps_db),
                    "mean_gap_db": float(np.mean(gaps_db)) if gaps_db else None,
                    "least_gap_db": min(gaps_db, default=None),
                    "largest_gap_db": max(gaps_db, default=None),
                }
            )
    return curves


def _counts(rows: Sequence[Record], *statuses: str) -> Record:
    found = [row["status"] for row in rows]
    return {"drops": len(found), **{status: found.count(status) for status in statuses}}
