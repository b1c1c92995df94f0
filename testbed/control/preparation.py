"""From what a user asked for to one bench, and to the folder that its run goes in."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from testbed._text import require_file
from testbed.analysis.planning import betas
from testbed.bench.load import is_built_in, load_bench
from testbed.bench.override import override, reshape, with_shared_antennas
from testbed.bench.schema import Bench
from testbed.errors import InputError
from testbed.model.arrays import Complex
from testbed.records.channels import read_channel_file
from testbed.records.files import commit_npz
from testbed.solver.channel import checked_channel, with_cell_sizes
from testbed.solver.methods import find_method
from testbed.solver.problem import checked_problem


@dataclass(frozen=True, eq=False)
class GivenChannel:
    """A channel to simulate. Without a downlink of its own, the air is reciprocal."""

    uplink: Complex
    downlink: Complex | None
    source: str

    @classmethod
    def of(cls, channel: Any, **layout: Any) -> "GivenChannel":
        """From an array, a channel file or a run; `layout` is as for `read_channel`."""
        if isinstance(channel, cls):
            return channel
        if not isinstance(channel, str | Path):
            return cls(channel, None, "simulated on a channel given as an array")
        path = Path(channel)
        stored = read_channel_file(path, **layout)
        what = "recorded in the run" if path.is_dir() else "in"
        source = f"simulated on the channel {what} {path.resolve().name}"
        return cls(with_cell_sizes(stored.uplink, stored.topology), stored.downlink, source)

    def store(self, bench: Bench, folder: Path) -> Bench:
        """Keeps a copy in the folder, and returns the bench that simulates it."""
        path = folder.resolve() / "simulated_channel.npz"
        downlink = {} if self.downlink is None else {"H_downlink": self.downlink}
        commit_npz(path, H=np.asarray(self.uplink, complex), **downlink)
        return override(bench, channel_file=path)


def prepare_bench(
    source: str | Path | Bench, channel: GivenChannel | None = None, **settings: Any
) -> Bench:
    """The bench with the settings applied. A channel sets its cells, users and antennas."""
    bench = source if isinstance(source, Bench) else load_bench(source, check=False)
    radios = str(settings.get("radios") or bench.radios).lower()
    built_in = not isinstance(source, Bench) and is_built_in(source)
    if radios == "hardware" and built_in:
        raise InputError(
            f"the built-in bench {source} never touches real radios. Run `testbed init {source}`, "
            "give each radio its uri in the file, and run that."
        )
    if channel is not None:
        if radios == "hardware":
            raise InputError(
                "--channel is simulated, and this bench has real radios. Add `--radios simulated`."
            )
        H, topology = checked_channel(channel.uplink)
        checked_problem(H, topology)
        if topology != bench.topology or (built_in and radios == "simulated"):
            bench = reshape(bench, topology, lift_ceiling=built_in)
    if built_in and settings.get("downlink") in ("reciprocal", "uncalibrated"):
        bench = with_shared_antennas(bench)
    method = settings.get("method")
    if callable(method):
        settings["method"] = find_method(method).name
    bench = override(
        bench, label=str(source) if not isinstance(source, Bench) else None, **settings
    )
    if not callable(method):
        find_method(bench.experiment.method)
    file = bench.simulation.channel_file
    if file and channel is None and bench.radios != "hardware" and not file.is_dir():
        require_file(file)  # before a folder is made for a run that cannot start
    return bench


def run_header(bench: Bench, channel: GivenChannel | None) -> dict[str, Any]:
    """What result.json says about the run as a whole."""
    bits = [bench.converter(station).bits or "inf" for station in bench.stations]
    simulated, file = bench.radios != "hardware", bench.simulation.channel_file
    from_file = f"simulated on the channel in {file.name}" if file and simulated else None
    return {
        "bench": bench.name,
        "radios": bench.radios,
        "bits": bits[0] if len(set(bits)) == 1 else bits,
        "quantizer": bench.experiment.quantizer,
        "beta": betas(bench).tolist(),
        "method": bench.experiment.method,
        "ignore_quantization": bench.experiment.ignore_quantization,
        "seed": bench.experiment.seed,
        "impairments": bench.simulation.impairments if simulated else None,
        "rounds_asked": bench.experiment.rounds,
        "power_units": "nominal",
        "channel_source": channel.source if channel else from_file,
    }


def power_cycled(bench: Bench, times: int) -> Bench:
    """Simulated radios as they are after being switched off and on: other phases, other noise."""
    cycle = bench.simulation.power_cycle + times
    simulation = bench.simulation.model_copy(update={"power_cycle": cycle})
    return bench.model_copy(update={"simulation": simulation})
