"""The result of `testbed solve`, and the folder that its `--out` writes."""

import math
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from testbed.model.network import Direction
from testbed.records.channels import ChannelFile, write_channel
from testbed.records.files import commit_json, commit_npz, new_folder
from testbed.solver.problem import Solution

_FORMAT = 1
_ARRAYS = ("uplink_power", "downlink_power", "combiners", "precoders", "antenna_power", "beta")
_WIDEBAND_ARRAYS = ("uplink_subcarrier_power", "downlink_subcarrier_power")


@dataclass(frozen=True)
class SolveSettings:
    """The arguments that `solve` was given."""

    bits: float | list[float] | None = None
    quantizer: str = "truncate"
    beta: list[float] | None = None
    method: str = "optimal"
    objective: str = "total"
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
        cells, antennas, users = solution.combiners.shape[:3]
        is_wideband, settings = solution.combiners.ndim > 3, asdict(self.settings)
        if self.settings.pilots is None:
            del settings["pilots"], settings["seed"]
        if self.settings.objective == "total" and not is_wideband:
            del settings["objective"]
        shape, wideband = {"cells": cells, "users": users, "antennas": antennas}, {}
        if is_wideband:
            shape["subcarriers"] = solution.combiners.shape[3]
            hz = self.channel.subcarrier_hz
            wideband = {
                "subcarrier_numbers": self.channel.subcarrier_numbers,
                "subcarrier_hz": None if hz is None else hz.tolist(),
            }
        given_bits = bits if isinstance(bits, list) else [bits]
        depths = ["inf" if each == math.inf else each for each in given_bits]
        return {
            "format": _FORMAT,
            "status": "complete",
            "outcome": solution.status,
            "channel": str(self.source),
            "shape": shape,
            **wideband,
            **asdict(topology),
            "notes": list(self.channel.notes),
            "separate_downlink": self.channel.downlink is not None,
            **settings,
            "bits": depths if len(depths) > 1 else depths[0],
            "quantizer": None if bits is None else self.settings.quantizer,
            "beta": solution.beta.tolist(),
            "steps": solution.steps,
            "binding": list(solution.binding),
            "uplink": self._direction("uplink"),
            "downlink": self._direction("downlink")
            | {"peak_antenna_power_dbm": dbm(solution.antenna_power.max())},
        }

    def write(self, out: Path) -> None:
        """Write channel.npz, solution.npz and result.json into a new folder."""
        folder, sizes = new_folder(out, "solve"), asdict(self.channel.topology)
        write_channel(folder / "channel.npz", self.channel)
        arrays = {name: getattr(self.solution, name) for name in _ARRAYS}
        if self.channel.uplink.ndim > 3:
            arrays |= {name: getattr(self.solution, name) for name in _WIDEBAND_ARRAYS}
        if self.channel.subcarrier_hz is not None:
            arrays["subcarrier_hz"] = self.channel.subcarrier_hz
        commit_npz(folder / "solution.npz", format=_FORMAT, **arrays, **sizes)
        commit_json(folder / "result.json", self.as_json())

    def _direction(self, direction: Direction) -> dict[str, Any]:
        sinr_db, power_mw, subcarrier_db, subcarrier_mw = (
            getattr(self.solution, f"{direction}_{name}")
            for name in ("sinr_db", "power", "subcarrier_sinr_db", "subcarrier_power")
        )
        users = []
        for index, at in enumerate(zip(*self.channel.topology.user_mask.nonzero(), strict=True)):
            user = {
                "name": f"user {index}",
                "cell": int(at[0]),
                "target_db": float(self.solution.target_db[at]),
                "predicted_db": float(sinr_db[at]),
                "power_dbm": dbm(power_mw[at]),
            }
            if subcarrier_mw is not None:
                user["subcarrier_db"] = subcarrier_db[at].tolist()
                user["subcarrier_power_dbm"] = [dbm(each) for each in subcarrier_mw[at]]
            users.append(user)
        return {"total_power_dbm": dbm(power_mw.sum()), "users": users}


def dbm(power_mw: float) -> float:
    """Return a power in dBm, and -inf for none, which JSON shows as null."""
    return 10 * math.log10(power_mw) if power_mw > 0 else -math.inf
