"""The content of result.json."""

from collections.abc import Mapping, Sequence
from typing import Any

from testbed.model.stored import plain
from testbed.records.sealed import FORMAT, Record

SPLIT = ("interference", "quantization", "noise", "dispersion")


def build_result(
    header: Mapping[str, Any], rounds: Sequence[Record], status: str, error: str | None = None
) -> Record:
    """What ran, the last round's outcome, and every round, in the types of strict JSON."""
    last = rounds[-1] if rounds else {}
    result: Record = plain(
        {
            "format": FORMAT,
            "status": status,
            **({} if error is None else {"error": error}),
            **header,
            "uplink": last.get("uplink"),
            "downlink": last.get("downlink"),
            "unheard_links": last.get("unheard_links", []),
            "offsets_ppm": last.get("offsets_ppm", {}),
            "notes": last.get("notes", []),
            "rounds_done": len(rounds),
            "rounds": list(rounds),
        }
    )
    return result
