"""Turning what a user asked for into the one checked bench that is run."""

import math
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias

from numpy.typing import ArrayLike

from testbed._text import require_file
from testbed.bench.load import is_built_in, load_bench
from testbed.bench.override import (
    RF_SETTINGS,
    check_setting_names,
    override,
    reshape,
    with_shared_antennas,
)
from testbed.bench.schema import Bench
from testbed.bench.settings import PathLike
from testbed.bench.trial import ResolvedTrial, baselines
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
    read_channel_file,
    unit_warning,
    write_channel,
)
from testbed.records.files import SIMULATED_CHANNEL
from testbed.records.sealed import checksum
from testbed.solver.channel import checked_channel, with_cell_sizes
from testbed.solver.methods import find_method
from testbed.solver.problem import checked_problem

_UNDETECTABLE_SNR_DB = -40.0  # at full power; the usual 8192-symbol pilot gains only 39 dB


@dataclass(frozen=True, eq=False)
class GivenChannel:
    """A channel to simulate. Without a downlink of its own, the air is reciprocal."""

    uplink: Complex  # in any form that `solve` takes
    downlink: Complex | None
    source: str
    equal_cells: bool = False  # whether its file says so; a bare array may fit other cell sizes
    read_as: str = ""  # a sentence with the stored shape, and the cells that it became
    subcarrier_hz: Real | None = None
    covered_hz: float | None = None  # the bandwidth that it spans, if that is known
    centre_hz: float | None = None  # on the air, if it is a network analyser's sweep

    @classmethod
    def of(cls, channel: Any, **layout: Any) -> "GivenChannel":
        """Return the channel in an array, a file or a run. `layout` is as for `read_channel`."""
        if isinstance(channel, cls):
            return channel
        if not isinstance(channel, str | os.PathLike):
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
            stored.centre_hz,
        )

    @property
    def reminder(self) -> list[str]:
        """The lines that an error should repeat about the channel, since it may be the cause."""
        warning = unit_warning(*checked_channel(self.uplink))
        return [self.read_as, f"Note: {warning}"] if warning else [self.read_as]

    def on(self, bench: Bench) -> ChannelFile:
        """Return the channel as the bench sees it. Of a sweep, that is the signal's band alone."""
        return self.whole(bench).in_band_of(bench)

    def in_band_of(self, bench: Bench) -> "GivenChannel":
        """Return the part that `on` takes, as a channel that no longer depends on the carrier."""
        if self.centre_hz is None:
            return self
        part = self.on(bench)
        return replace(
            self,
            uplink=with_cell_sizes(part.uplink, part.topology),
            downlink=part.downlink,
            subcarrier_hz=part.subcarrier_hz,
            covered_hz=part.covered_hz,
            centre_hz=None,
        )

    def whole(self, bench: Bench) -> ChannelFile:
        """Return the channel checked and padded. If it states no cell sizes, try the bench's."""
        if not (self.equal_cells or getattr(self.uplink, "users_per_cell", None)):
            with suppress(InputError):
                return self._as_file(*checked_channel(self.uplink, **asdict(bench.topology)))
        return self._as_file(*checked_channel(self.uplink))

    def _as_file(self, H: Complex, topology: Topology) -> ChannelFile:
        return ChannelFile(
            H,
            self.downlink,
            topology,
            subcarrier_hz=self.subcarrier_hz,
            bandwidth_hz=self.covered_hz,
            centre_hz=self.centre_hz,
        )

    def store(self, bench: Bench, folder: Path) -> Bench:
        """Keep a copy in the folder, and return the bench that simulates it."""
        path = folder.resolve() / SIMULATED_CHANNEL
        write_channel(path, self.on(bench))
        return override(bench, channel_file=path)


ChannelLike: TypeAlias = PathLike | ArrayLike | Sequence[ArrayLike] | GivenChannel


def prepare_bench(
    source: PathLike | Bench, channel: GivenChannel | None = None, **settings: Any
) -> Bench:
    """Return the bench with the settings applied and checked. A `channel` sets the cells' sizes."""
    check_setting_names(settings)  # or a user's `check=False` would switch off the bench's checks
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
        given = channel.whole(bench)
        settings["bandwidth_hz"] = settings.get("bandwidth_hz") or given.covered_hz
        checked_problem(given.uplink, given.topology)
        if given.topology != bench.topology or (built_in and radios == "simulated"):
            bench = reshape(bench, given.topology, lift_ceiling=built_in)
    if built_in and settings.get("downlink") in ("reciprocal", "uncalibrated"):
        bench = with_shared_antennas(bench)
    # A bench holds only names, so a method that is a function goes in by its name.
    method, ceiling_dbm = settings.get("method"), bench.rf.max_power_dbm
    named: dict[str, Any] = settings | {"compare": None}
    if callable(method):
        named["method"] = find_method(method).name
    label = None if isinstance(source, Bench) else str(source)
    bench = override(bench, label=label, **named)
    if radios == "hardware" and bench.rf.max_power_dbm > ceiling_dbm:
        raise InputError(
            f"max_power_dbm = {bench.rf.max_power_dbm:g} is over the bench's ceiling of "
            f"{ceiling_dbm:g}. On real radios, only the bench file can raise that."
        )
    own, *compared = own_trials(bench, settings)
    find_method(own.solver)
    if settings.get("compare") is not None:
        bench = override(bench, label=label, compare=[each.name for each in compared])
    if bench.experiment.payload:
        read_payload(bench.experiment.payload)
    file = bench.simulation.channel_file
    if file and channel is None and bench.radios != "hardware" and not file.is_dir():
        require_file(file)  # before a folder is made for a run that cannot start
    return bench


def own_trials(bench: Bench, settings: Mapping[str, Any]) -> list[ResolvedTrial]:
    """Return the bench's own trial, and then its baselines. Functions come from the settings."""
    own, compare = ResolvedTrial.of(bench, settings.get("method")), settings.get("compare")
    if compare is None:
        compare = bench.experiment.compare
    elif isinstance(compare, str):
        compare = [name.strip() for name in compare.split(",") if name.strip()]
    elif not isinstance(compare, list | tuple):
        compare = [compare]
    return [own, *baselines(bench, own, compare)]


def check_simulated_channel(bench: Bench, channel: GivenChannel | None) -> None:
    """Refuse a channel that is too narrow or too weak to sound, before a radio is blamed for it."""
    file = bench.simulation.channel_file
    if channel is None and file and bench.radios != "hardware":
        channel = GivenChannel.of(file)  # this also logs the file's notes
    if channel is None:
        return
    given = channel.on(bench)
    if bench.rf.symbol_rate_hz > 1.01 * (covered_hz := given.covered_hz or math.inf):
        raise InputError(
            f"the channel covers {covered_hz:g} Hz, and the signal {bench.rf.symbol_rate_hz:g}. "
            f"Give --bandwidth-hz {covered_hz:g} or less."
        )
    log_notes(given.notes)
    gain_db = mean_gain_db(given.uplink, given.topology)
    if gain_db < PLAUSIBLE_GAIN_DB[0] and gain_db + bench.rf.max_power_dbm < _UNDETECTABLE_SNR_DB:
        raise InputError(
            f"no pilot could be heard on this channel, whose mean own-cell SNR is {gain_db:.1f} dB "
            "per mW. If it holds path gains, scale it: give it as --channel, with --snr-db 30."
        )


def run_header(
    bench: Bench, channel: GivenChannel | None, settings: Mapping[str, Any]
) -> RunHeader:
    """Return what result.json says about the run as a whole, before any radio is open."""
    experiment, simulated = bench.experiment, bench.radios != "hardware"
    file = bench.simulation.channel_file
    from_file = f"simulated on the channel in {file.name}" if file and simulated else None
    # A resumed run always keeps its bandwidth, so that setting needs no mention.
    rf_settings = [key for key in RF_SETTINGS if key != "bandwidth_hz" and not simulated]
    return RunHeader(
        **dict(ResolvedTrial.of(bench).settings()),
        bench=bench.name,
        radios=bench.radios,
        seed=experiment.seed,
        impairments=bench.simulation.impairments if simulated else None,
        added_noise_db=experiment.added_noise_db,
        subcarriers=experiment.subcarriers,
        payload_sha512=payload_checksum(bench),
        rf_settings=tuple(key for key in rf_settings if settings.get(key) is not None),
        rounds_asked=experiment.rounds,
        power_units="nominal",
        channel_source=channel.source if channel else from_file,
    )


def payload_checksum(bench: Bench) -> str | None:
    """Return the checksum of the file that the bench sends, if it sends one."""
    return checksum(read_payload(bench.experiment.payload)) if bench.experiment.payload else None


def power_cycled(bench: Bench, times: int) -> Bench:
    """Return the bench with its simulated radios power-cycled, which gives them new phases."""
    cycle = bench.simulation.power_cycle + times
    simulation = bench.simulation.model_copy(update={"power_cycle": cycle})
    return bench.model_copy(update={"simulation": simulation})
