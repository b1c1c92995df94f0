"""A step: one set of weights on every node, and the captures taken under it.

On disk it is steps/NNNNNN-purpose/, with step.json, weights.npz and a SigMF pair for each capture.
The SigMF metadata is written here, since the `sigmf` package would read each file back to hash it
and cannot commit atomically. The tests validate the result with that package.
"""

import hashlib
import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
from pydantic import ConfigDict

from testbed.bench.schema import Bench
from testbed.dsp.bursts import Spans, outside
from testbed.dsp.chain import SignalPlan, Weights, receive
from testbed.dsp.converters import Converter
from testbed.dsp.waveform import AddedNoise, GivenWaveforms, Waveforms
from testbed.errors import InputError, StorageError
from testbed.model.arrays import Complex, Mask, Words, full_scale
from testbed.model.devices import RadioSettings
from testbed.model.stored import Float, StoredModel, optional, safe_name
from testbed.records import sealed
from testbed.records.files import commit_bytes, commit_folder, json_bytes, make_folder, npz_bytes
from testbed.records.manifest import versions
from testbed.records.sealed import FORMAT, Arrays, DamageError, Record, checksum

DATA, META, WEIGHTS = ".sigmf-data", ".sigmf-meta", "weights.npz"
_MATRICES = ("precoders", "combiners", "samples")


@dataclass(frozen=True, eq=False)
class NodeCapture:
    """What one node received in a step."""

    weights_number: int  # the weights that were in force
    settings: RadioSettings  # read back from the radio
    streams: Complex  # the symbol-rate output of `receive` for these words
    words: Words | None  # the full-resolution capture, unless it was left at the node
    level_dbfs: tuple[float, ...]
    clipped: bool
    retakes: int
    time_s: float  # since 1970, by the node's clock
    bursts: Spans = ()  # the symbols that someone else's bursts cover
    floor: float | None = None  # the noise beside the signal's band, as a fraction of full scale

    @property
    def excluded_share(self) -> float:
        """The share of the streams that bursts cover."""
        return float(1 - outside(self.bursts, self.streams.shape[1]).mean())

    @property
    def clear(self) -> Mask:
        """The symbols to use: those outside the bursts, or all of them if bursts cover all."""
        clear = outside(self.bursts, self.streams.shape[1])
        return clear if clear.any() else ~clear


@dataclass(frozen=True, eq=False)
class Step:
    """Every node's weights and settings, and the captures of any nodes that received."""

    number: int  # counts through a whole run, resumed or not
    purpose: str  # such as "noise" or "uplink-pilots"; part of a file name
    period: int  # the captures' length, in symbols
    weights: Mapping[str, Weights]  # by node
    settings: Mapping[str, RadioSettings]  # by node, as read back under those weights
    captures: Mapping[str, NodeCapture]  # by receiving node

    @property
    def senders(self) -> list[str]:
        """The nodes that transmitted."""
        return [name for name, each in self.weights.items() if each.precoders is not None]


class _Entry(StoredModel):
    # Validating again turns the NumPy numbers inside a dataclass into Python numbers.
    model_config = ConfigDict(revalidate_instances="always")


class _CaptureEntry(_Entry):
    weights_number: int
    settings: RadioSettings
    level_dbfs: tuple[Float, ...]
    clipped: bool
    retakes: int
    time_s: float
    file: str | None  # the SigMF pair's name without a suffix; None if the samples were not kept
    channels: int = 1
    sha512: str = ""
    bursts: Spans = optional(())
    floor: float | None = optional(None)


class _WeightsEntry(_Entry):
    rx_gain_db: tuple[float, ...]
    tx_gain_db: tuple[float, ...]
    offset_ppm: float
    converter: Converter
    waveforms: Waveforms | None
    precoders: str | None  # the matrix's name in weights.npz
    combiners: str | None
    waveform_files: tuple[str, ...] = ()
    known_floor: float | None = optional(None)
    added_noise: AddedNoise | None = optional(None)
    samples: str | None = optional(None)
    steady: bool = optional(True)


class _StepFile(_Entry):
    number: int
    purpose: str
    period: int
    weights: dict[str, _WeightsEntry]
    weights_sha512: str | None
    settings: Mapping[str, RadioSettings]
    captures: dict[str, _CaptureEntry]


def write_step(folder: Path, step: Step, bench: Bench, hardware: Mapping[str, str]) -> None:
    """Commit a step to a run's folder. `hardware` says in words what each node's radio is."""
    files: dict[str, bytes] = {}
    captures, weights = {}, {}
    for index, (name, capture) in enumerate(step.captures.items(), 1):
        entry: Record = _shared_fields(capture, _CaptureEntry) | {"file": None}
        if capture.words is not None:
            # The index keeps apart names that differ only in case, or in what `safe_name` drops.
            stem = f"{index:02d}-{safe_name(name)}".rstrip("-")
            # ci16_le interleaves the channels, sample by sample.
            pairs = np.ascontiguousarray(capture.words, "<i2").view("<u4")[..., 0]
            files[stem + DATA] = np.ascontiguousarray(pairs.T).tobytes()
            sha512, plan = checksum(files[stem + DATA]), bench.plan_of(name)
            files[stem + META] = _capture_meta(step, name, plan, hardware[name], sha512)
            entry |= {"file": stem, "channels": len(capture.words), "sha512": sha512}
        captures[name] = _CaptureEntry(**entry)

    arrays: Arrays = {}
    for name, each in step.weights.items():
        entry = _shared_fields(each, _WeightsEntry)
        for kind in _MATRICES:
            if (matrix := entry[kind]) is not None:
                entry[kind] = f"{kind}_{len(arrays)}"
                arrays[entry[kind]] = matrix
        if files and each.waveforms is not None and each.samples is None:
            entry["waveform_files"] = _store_waveforms(folder, each.waveforms, bench.plan)
        weights[name] = _WeightsEntry(**entry)
    if arrays:
        files[WEIGHTS] = npz_bytes({**arrays, "format": FORMAT})
    entry = _shared_fields(step, _StepFile) | {"weights": weights, "captures": captures}
    record = _StepFile(**entry, weights_sha512=checksum(files[WEIGHTS]) if arrays else None)
    files["step.json"] = sealed.seal(record)
    name = f"{step.number:06d}-{safe_name(step.purpose)}".rstrip("-")
    commit_folder(make_folder(folder / "steps") / name, files)


def step_folders(folder: Path) -> dict[int, Path]:
    """Return the folder of each of a run's steps, by its number."""
    found = ((re.fullmatch(r"([0-9]{6,8})(-.*)?", p.name), p) for p in folder.glob("steps/*"))
    return dict(sorted((int(match[1]), path) for match, path in found if match and path.is_dir()))


def link_step(source: Path, number: int, folder: Path) -> None:
    """Give the run in `folder` a step of the run in `source`, with the waveforms that it sent."""
    step = StoredStep(step_folders(source)[number])
    stems = {stem for entry in step.record.weights.values() for stem in entry.waveform_files}
    waveforms = [source / (stem + suffix) for stem in stems for suffix in (DATA, META)]
    for path in (*waveforms, *step.folder.iterdir()):
        copy = folder / path.relative_to(source)
        make_folder(copy.parent)
        try:
            copy.hardlink_to(path)
        except OSError:  # it is there already, or the file system has no hard links
            if not copy.exists():
                commit_bytes(copy, path.read_bytes())


class StoredStep:
    """One step's folder. Samples are read, and checked, only when they are asked for."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.record = sealed.read_model(folder / "step.json", _StepFile)

    def weights(self) -> dict[str, Weights]:
        """Read every node's weights."""
        sha512 = self.record.weights_sha512
        arrays = sealed.read_arrays(self.folder / WEIGHTS, sha512) if sha512 else {}
        found = {}
        for name, entry in self.record.weights.items():
            fields = _shared_fields(entry, Weights)
            fields.update({kind: arrays.get(fields[kind]) for kind in _MATRICES})
            if entry.waveforms and (sent := fields["samples"]) is not None:
                fields["waveforms"] = GivenWaveforms(**vars(entry.waveforms), streams=sent)
            found[name] = Weights(**fields)
        return found

    def words(self, name: str) -> Words:
        """Read one node's capture, (antennas, samples, 2)."""
        if (entry := self.record.captures.get(name)) is None:
            raise InputError(
                f'{self.folder}: "{name}" took no capture in this step. '
                f"These did: {', '.join(self.record.captures) or 'none'}."
            )
        if entry.file is None:
            raise StorageError(
                f'{self.folder}: the samples of "{name}" were not kept. To keep them all, run '
                'with captures = "all" and every = 1 under [recording].'
            )
        data = sealed.read_checked(self.folder / (entry.file + DATA), entry.sha512)
        pairs = np.frombuffer(data, "<u4").reshape(-1, entry.channels)
        return pairs.T.copy()[..., None].view("<i2").astype(np.int16, copy=False)

    def step(self, bench: Bench) -> Step:
        """Read the whole step, and compute its streams again from the words."""
        record, weights, captures = self.record, self.weights(), {}
        for name, entry in record.captures.items():
            words = self.words(name)
            received = receive(bench.plan_of(name), weights[name], words, record.period)
            fields = _shared_fields(entry, NodeCapture)
            fields.update(streams=received.streams, bursts=received.bursts, floor=received.floor)
            captures[name] = NodeCapture(**fields, words=words)
        return Step(
            record.number, record.purpose, record.period, weights, record.settings, captures
        )


def stated_checksum(meta: Path) -> str:
    """Return the checksum that a .sigmf-meta file gives for its samples."""
    global_fields = sealed.read_json(meta).get("global")
    if not isinstance(global_fields, dict) or "core:sha512" not in global_fields:
        raise DamageError(meta, "it has no core:sha512")
    return str(global_fields["core:sha512"])


def _shared_fields(source: object, target: type) -> Record:
    """Return the fields of `source` that the class `target` has too."""
    return {name: value for name, value in vars(source).items() if name in target.__annotations__}


def _capture_meta(step: Step, name: str, plan: SignalPlan, hardware: str, sha512: str) -> bytes:
    capture = step.captures[name]
    assert capture.words is not None
    global_fields = {
        "core:datatype": "ci16_le",
        "core:sample_rate": capture.settings.sample_rate_hz,
        "core:num_channels": len(capture.words),
        "core:sha512": sha512,
        "core:description": f"Step {step.number} ({step.purpose}), received by {name}",
        "core:hw": hardware,
        "testbed:centre_hz": plan.centre_hz,
        "testbed:symbol_rate_hz": plan.symbol_rate_hz,
        "testbed:node": name,
        "testbed:step": step.number,
        "testbed:purpose": step.purpose,
        "testbed:period": step.period,
        "testbed:weights_number": capture.weights_number,
        "testbed:full_scale": full_scale(plan.word_bits),
        "testbed:bandwidth_hz": capture.settings.bandwidth_hz,
        "testbed:rx_gain_db": capture.settings.rx_gain_db,
        "testbed:clipped": capture.clipped,
    }
    taken = datetime.fromtimestamp(capture.time_s, UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")
    return _sigmf_meta(
        global_fields, {"core:frequency": capture.settings.carrier_hz, "core:datetime": taken}
    )


def _store_waveforms(folder: Path, waveforms: Waveforms, plan: SignalPlan) -> list[str]:
    """Store each stream that is new to the run, and return all their paths without a suffix."""
    make_folder(folder / "waveforms")
    stems = []
    for index, seed in enumerate(waveforms.seeds):
        recipe = f"{seed} {waveforms.period} {float(waveforms.occupancy)}"
        stems.append(stem := f"waveforms/{hashlib.sha256(recipe.encode()).hexdigest()[:16]}")
        if (folder / (stem + META)).exists():
            continue
        data = waveforms.only(index).samples().astype("<c8").tobytes()
        global_fields = {
            "core:datatype": "cf32_le",
            "core:sample_rate": plan.symbol_rate_hz,
            "core:sha512": checksum(data),
            "core:description": "One period of a unit-power stream, before the precoders",
            "testbed:seed": seed,
            "testbed:period": waveforms.period,
            "testbed:occupancy": waveforms.occupancy,
        }
        commit_bytes(folder / (stem + DATA), data)
        commit_bytes(folder / (stem + META), _sigmf_meta(global_fields, {}))
    return stems


def _sigmf_meta(global_fields: Record, segment: Record) -> bytes:
    common = {
        "core:version": "1.2.0",
        "core:recorder": f"comp-testbed {versions()['comp-testbed']}",
        "core:extensions": [{"name": "testbed", "version": "1.0.0", "optional": True}],
    }
    captures = [{"core:sample_start": 0, **segment}]
    return json_bytes({"global": common | global_fields, "captures": captures, "annotations": []})
