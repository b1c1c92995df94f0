"""The result of `testbed solve`, and the folder that its `--out` writes."""

import math
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from testbed.model.arrays import Real
from testbed.records.channels import ChannelFile, write_channel
from testbed.records.files import commit_json, commit_npz, new_folder
from testbed.solver.problem import Solution

_FORMAT = 1
_ARRAYS = ("uplink_power", "downlink_power", "combiners", "precoders", "antenna_power", "beta")


@dataclass(frozen=True)
class SolveSettings:
    """The arguments that `solve` was given."""

    bits: float | list[float] | None = None
    quantizer: str = "truncate"
    beta: list[float] | None = None
    method: str = "optimal"
    ignore_quantization: bool = False
    max_user_power_dbm: list[float] | None = None
    max_antenna_power_dbm: list[float] | None = None
    pilots: int | None = None
    steps: int | None = None
    seed: int = 0


@dataclass(frozen=True, eq=False)
class SolveResult:
    """A solution, with the channel and the settings that it is for."""

    source: Path
    channel: ChannelFile
    settings: SolveSettings
    solution: Solution

    def as_json(self) -> dict[str, Any]:
        """Return the contents of result.json, which `--json` also prints."""
        solution, topology, bits = self.solution, self.channel.topology, self.settings.bits
        cells, antennas, users = solution.combiners.shape
        settings = asdict(self.settings)
        if self.settings.pilots is None:
            del settings["pilots"], settings["seed"]
        depths = ["inf" if b == math.inf else b for b in (bits if type(bits) is list else [bits])]
        return {
            "format": _FORMAT,
            "status": "complete",
            "outcome": solution.status,
            "channel": str(self.source),
            "shape": {"cells": cells, "users": users, "antennas": antennas},
            **asdict(topology),
            "notes": list(self.channel.notes),
            "separate_downlink": self.channel.downlink is not None,
            **settings,
            "bits": depths if len(depths) > 1 else depths[0],
            "quantizer": None if bits is None else self.settings.quantizer,
            "beta": solution.beta.tolist(),
            "steps": solution.steps,
            "binding": list(solution.binding),
            "uplink": self._direction(solution.uplink_sinr_db, solution.uplink_power),
            "downlink": self._direction(solution.downlink_sinr_db, solution.downlink_power)
            | {"peak_antenna_power_dbm": dbm(solution.antenna_power.max())},
        }

    def write(self, out: Path) -> None:
        """Write channel.npz, solution.npz and result.json into a new folder."""
        folder, sizes = new_folder(out, "solve"), asdict(self.channel.topology)
        write_channel(folder / "channel.npz", self.channel)
        arrays = {name: getattr(self.solution, name) for name in _ARRAYS}
        commit_npz(folder / "solution.npz", format=_FORMAT, **arrays, **sizes)
        commit_json(folder / "result.json", self.as_json())

    def _direction(self, sinr_db: Real, power_mw: Real) -> dict[str, Any]:
        users = [
            {
                "name": f"user {index}",
                "cell": int(at[0]),
                "target_db": float(self.solution.target_db[at]),
                "predicted_db": float(sinr_db[at]),
                "power_dbm": dbm(power_mw[at]),
            }
            for index, at in enumerate(zip(*self.channel.topology.user_mask.nonzero(), strict=True))
        ]
        return {"total_power_dbm": dbm(power_mw.sum()), "users": users}


def dbm(power_mw: float) -> float:
    """Return a power in dBm, and -inf for none, which JSON shows as null."""
    return 10 * math.log10(power_mw) if power_mw > 0 else -math.inf
