"""From what a user asked for to the one bench that is run, afresh or resumed."""

import math
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from testbed._text import require_file
from testbed.bench.load import is_built_in, load_bench
from testbed.bench.override import (
    PLACES,
    first_difference,
    override,
    reshape,
    with_shared_antennas,
)
from testbed.bench.schema import Bench
from testbed.control.comparison import other_method
from testbed.control.frames import read_payload
from testbed.errors import InputError
from testbed.model.arrays import Complex, Real
from testbed.model.network import Topology
from testbed.model.results import RunHeader
from testbed.records.channels import (
    PLAUSIBLE_GAIN_DB,
    ChannelFile,
    log_notes,
    mean_gain_db,
    read_channel,
    read_channel_file,
    unit_warning,
    write_channel,
)
from testbed.records.files import SIMULATED_CHANNEL
from testbed.records.run import open_run
from testbed.solver.channel import checked_channel, with_cell_sizes
from testbed.solver.methods import MethodChoice, find_method
from testbed.solver.problem import checked_problem

_UNHEARD_SNR_DB = -40.0  # at full power; the usual pilot of 8192 symbols gains 39 dB


@dataclass(frozen=True, eq=False)
class GivenChannel:
    """A channel to simulate. Without a downlink of its own, the air is reciprocal."""

    uplink: Complex  # in any form that `solve` takes
    downlink: Complex | None
    source: str
    equal_cells: bool = False  # its file says so; an array alone may be of any bench's cells
    read_as: str = ""  # as in `ChannelFile`, like the next two
    subcarrier_hz: Real | None = None
    covered_hz: float | None = None

    @classmethod
    def of(cls, channel: Any, **layout: Any) -> "GivenChannel":
        """Take an array, a channel file or a run; `layout` is as for `read_channel`."""
        if isinstance(channel, cls):
            return channel
        if not isinstance(channel, str | Path):
            return cls(channel, None, "simulated on a channel given as an array")
        path = Path(channel)
        stored = read_channel_file(path, **layout)
        what = "recorded in the run" if path.is_dir() else "in"
        source = f"simulated on the channel {what} {path.resolve().name}"
        equal = stored.sizes_stated and stored.topology.is_equal
        log_notes(stored.notes)
        uplink = with_cell_sizes(stored.uplink, stored.topology)
        return cls(
            uplink,
            stored.downlink,
            source,
            equal,
            stored.read_as,
            stored.subcarrier_hz,
            stored.covered_hz,
        )

    @property
    def reminder(self) -> list[str]:
        """What an error should repeat about the channel, since it may be the cause."""
        warning = unit_warning(*checked_channel(self.uplink))
        return [self.read_as, *([f"Note: {warning}"] if warning else [])]

    def on(self, bench: Bench) -> ChannelFile:
        """Return it checked and padded. If it states no cell sizes, it tries the bench's."""
        if not (self.equal_cells or getattr(self.uplink, "users_per_cell", None)):
            with suppress(InputError):
                H, topology = checked_channel(self.uplink, **asdict(bench.topology))
                return self._as_file(H, topology)
        return self._as_file(*checked_channel(self.uplink))

    def _as_file(self, H: Complex, topology: Topology) -> ChannelFile:
        hz, covered_hz = self.subcarrier_hz, self.covered_hz
        return ChannelFile(H, self.downlink, topology, subcarrier_hz=hz, bandwidth_hz=covered_hz)

    def store(self, bench: Bench, folder: Path) -> Bench:
        """Keep a copy in the folder, and return the bench that simulates it."""
        path = folder.resolve() / SIMULATED_CHANNEL
        write_channel(path, self.on(bench))
        return override(bench, channel_file=path)


def prepare_bench(
    source: str | Path | Bench, channel: GivenChannel | None = None, **settings: Any
) -> Bench:
    """Return the bench with the settings applied. A channel sets the size of its cells."""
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
        given = channel.on(bench)
        settings["bandwidth_hz"] = settings.get("bandwidth_hz") or given.covered_hz
        checked_problem(given.uplink, topology := given.topology)
        if topology != bench.topology or (built_in and radios == "simulated"):
            bench = reshape(bench, topology, lift_ceiling=built_in)
    if built_in and settings.get("downlink") in ("reciprocal", "uncalibrated"):
        bench = with_shared_antennas(bench)
    method = settings.get("method")
    if callable(method):
        settings["method"] = find_method(method).name
    compared = compared_methods(bench, settings)
    settings["compare"] = [other_method(each)[0] for each in compared]
    bench = override(
        bench, label=str(source) if not isinstance(source, Bench) else None, **settings
    )
    if not callable(method):
        find_method(bench.experiment.method)
    if compared and bench.experiment.method == "distributed":
        raise InputError(
            "--compare needs the links between cells, which the distributed method does not sound. "
            "Run the other methods apart, and set the runs side by side with `testbed compare`."
        )
    if len(set(names := bench.experiment.compare)) < len(names):
        raise InputError(f"--compare {','.join(names)} names a method twice. Give each once.")
    if bench.experiment.payload:
        read_payload(bench.experiment.payload)
    file = bench.simulation.channel_file
    if file and channel is None and bench.radios != "hardware" and not file.is_dir():
        require_file(file)  # before a folder is made for a run that cannot start
    return bench


def compared_methods(bench: Bench, settings: dict[str, Any]) -> list[MethodChoice]:
    """Return the methods to compare: names from the bench, or the settings' names and functions."""
    given = settings.get("compare")
    if isinstance(given, str):
        return [name.strip() for name in given.split(",") if name.strip()]
    if given is None or isinstance(given, list | tuple):
        return list(bench.experiment.compare if given is None else given)
    return [given]


def check_simulated_channel(bench: Bench, channel: GivenChannel | None) -> None:
    """Refuse a channel that no pilot could be heard on, before any radio is blamed for it."""
    file = bench.simulation.channel_file
    if channel is None and file and bench.radios != "hardware":
        channel = GivenChannel.of(file)  # which logs its notes
    if channel is None:
        return
    given = channel.on(bench)
    if bench.rf.symbol_rate_hz > 1.01 * (covered_hz := given.covered_hz or math.inf):
        raise InputError(
            f"the channel covers {covered_hz:g} Hz, and the signal {bench.rf.symbol_rate_hz:g}. "
            f"Give --bandwidth-hz {covered_hz:g} or less."
        )
    gain_db = mean_gain_db(given.uplink, given.topology)
    if gain_db < PLAUSIBLE_GAIN_DB[0] and gain_db + bench.rf.max_power_dbm < _UNHEARD_SNR_DB:
        raise InputError(
            f"no pilot could be heard on this channel, whose mean own-cell SNR is {gain_db:.1f} dB "
            "per mW. If it holds path gains, scale it: give it as --channel, with --snr-db 30."
        )


def run_header(bench: Bench, channel: GivenChannel | None) -> RunHeader:
    """Return what result.json says about the run as a whole, before any radio is open."""
    bits: list[int | Literal["inf"]] = [bench.converter(s).bits or "inf" for s in bench.stations]
    simulated, file = bench.radios != "hardware", bench.simulation.channel_file
    from_file = f"simulated on the channel in {file.name}" if file and simulated else None
    return RunHeader(
        bench=bench.name,
        radios=bench.radios,
        bits=bits[0] if len(set(bits)) == 1 else bits,
        quantizer=bench.experiment.quantizer,
        beta=bench.betas.tolist(),
        method=bench.experiment.method,
        ignore_quantization=bench.experiment.ignore_quantization,
        seed=bench.experiment.seed,
        impairments=bench.simulation.impairments if simulated else None,
        added_noise_db=bench.experiment.added_noise_db,
        subcarriers=bench.experiment.subcarriers,
        modulation=bench.modulation,
        objective=bench.experiment.objective,
        rounds_asked=bench.experiment.rounds,
        power_units="nominal",
        channel_source=channel.source if channel else from_file,
    )


def power_cycled(bench: Bench, times: int) -> Bench:
    """Return the bench after its simulated radios were switched off and on, with other phases."""
    cycle = bench.simulation.power_cycle + times
    simulation = bench.simulation.model_copy(update={"power_cycle": cycle})
    return bench.model_copy(update={"simulation": simulation})


def resumed_bench(
    folder: Path, source: str | Path | Bench, channel: GivenChannel | None, settings: dict[str, Any]
) -> Bench:
    """Return an unfinished run's own bench, at the addresses that `source` gives now.

    Settings need not be given again, but those that are have to be the run's.
    """
    run = open_run(folder)
    if run.kind != "run":
        raise InputError(f"{folder} holds a {run.kind}, not a run. Give --out another folder.")
    stored = run.bench
    named = source if isinstance(source, Bench) else load_bench(source, check=False)
    if named.name != stored.name:
        raise InputError(
            f'{folder} is a run of the bench "{stored.name}", not of "{named.name}". Resume it '
            "with its own bench, or start a new run in another folder."
        )
    file = stored.simulation.channel_file
    if channel and not (file and np.array_equal(read_channel(file), channel.on(stored).uplink)):
        raise InputError(f"{folder} was not run on this channel. Leave --channel out to resume it.")
    asked = prepare_bench(stored, **settings)
    if difference := first_difference(stored, asked):
        key, was, now = difference
        raise InputError(
            f"{folder} was started with {key} = {was}, not {now}. Leave that setting out to "
            "resume it, or start a new run in another folder."
        )
    if stored.radios != "hardware":
        return stored
    return _at_present_addresses(stored, prepare_bench(source, radios="hardware"), folder)


def _at_present_addresses(stored: Bench, present: Bench, folder: Path) -> Bench:
    """The present file's safety limits count too, so a run cannot outlive a change to them."""
    # Without what the command's options may have changed.
    then, today = (override(bench, bits=1, target_db=0) for bench in (stored, present))
    if difference := first_difference(then, today, only=("rf", "cells")):
        key, was, now = difference
        raise InputError(
            f"{folder} was started with {key} = {was}, but the bench now has {now}. "
            "Start a new run in another folder."
        )
    merged = stored.model_dump()
    merged |= {"bus": present.bus, "calibration": present.calibration}
    for cell in merged["cells"]:
        for radio in (cell["station"], *cell["users"]):
            radio |= present.radio(radio["name"]).model_dump(include=set(PLACES))
    return Bench.model_validate(merged)
