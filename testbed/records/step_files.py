"""Steps on disk: steps/NNNNNN-purpose/, with step.json, weights.npz and the captures."""

import re
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from testbed.dsp.chain import SignalPlan, Weights, receive_streams
from testbed.dsp.converters import Converter
from testbed.dsp.waveform import Waveforms
from testbed.errors import InputError, StorageError
from testbed.model.arrays import Words
from testbed.model.devices import RadioSettings
from testbed.model.stored import safe_name
from testbed.records import sigmf_pairs as pairs
from testbed.records.files import commit_folder, make_folder, npz_bytes
from testbed.records.sealed import (
    FORMAT,
    Arrays,
    Record,
    checksum,
    read_arrays,
    read_sealed,
    seal,
)
from testbed.records.steps import Capture, Step

_BEAMS = ("precoders", "combiners")


def write_step(folder: Path, step: Step, plan: SignalPlan, hardware: Mapping[str, str]) -> None:
    """`hardware` says in words what each node's radio is."""
    files: dict[str, bytes] = {}
    captures = {}
    for index, (name, capture) in enumerate(step.captures.items(), 1):
        captures[name] = entry = {
            "weights_number": capture.weights_number,
            "settings": asdict(capture.settings),
            "level_dbfs": capture.level_dbfs,
            "clipped": capture.clipped,
            "retakes": capture.retakes,
            "time_s": capture.time_s,
            "file": None,
        }
        if capture.words is not None:
            # The index keeps apart names that differ only in case, or in what `safe_name` drops.
            stem = f"{index:02d}-{safe_name(name)}".rstrip("-")
            files[stem + pairs.DATA] = data = pairs.words_bytes(capture.words)
            sha512 = checksum(data)
            about = {
                "core:hw": hardware.get(name, "unknown"),
                "testbed:centre_hz": plan.centre_hz,
                "testbed:symbol_rate_hz": plan.symbol_rate_hz,
            }
            files[stem + pairs.META] = pairs.capture_meta(step, name, capture, sha512, about)
            entry.update(file=stem, channels=len(capture.words), sha512=sha512)

    arrays: Arrays = {}
    weights = {name: _describe(each, arrays) for name, each in step.weights.items()}
    for name, each in step.weights.items():
        if files and each.waveforms is not None:
            stored = pairs.store_waveforms(folder, each.waveforms, plan.symbol_rate_hz)
            weights[name]["waveform_files"] = stored
    if arrays:
        files["weights.npz"] = npz_bytes({**arrays, "format": FORMAT})
    files["step.json"] = seal(
        {
            "number": step.number,
            "purpose": step.purpose,
            "period": step.period,
            "weights": weights,
            "weights_sha512": checksum(files["weights.npz"]) if arrays else None,
            "settings": {name: asdict(each) for name, each in step.settings.items()},
            "captures": captures,
        }
    )
    name = f"{step.number:06d}-{safe_name(step.purpose)}".rstrip("-")
    commit_folder(make_folder(folder / "steps") / name, files)


def step_folders(folder: Path) -> dict[int, Path]:
    found = ((re.fullmatch(r"([0-9]{6,8})(-.*)?", p.name), p) for p in folder.glob("steps/*"))
    return dict(sorted((int(match[1]), path) for match, path in found if match and path.is_dir()))


class StoredStep:
    """One step's folder. Samples are read, and checked, only when they are asked for."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.record = read_sealed(folder / "step.json")

    def weights(self) -> dict[str, Weights]:
        sha512 = self.record["weights_sha512"]
        arrays = read_arrays(self.folder / "weights.npz", sha512) if sha512 else {}
        return {name: _restore(entry, arrays) for name, entry in self.record["weights"].items()}

    def words(self, name: str) -> Words:
        captures = self.record["captures"]
        if name not in captures:
            raise InputError(
                f'{self.folder}: "{name}" took no capture in this step. '
                f"These did: {', '.join(captures) or 'none'}."
            )
        entry = captures[name]
        if entry["file"] is None:
            raise StorageError(
                f'{self.folder}: the samples of "{name}" were not kept. To keep them all, run '
                'with captures = "all" and every = 1 under [recording].'
            )
        path = self.folder / (entry["file"] + pairs.DATA)
        return pairs.read_words(path, entry["channels"], entry["sha512"])

    def step(self, plan: SignalPlan) -> Step:
        record, weights = self.record, self.weights()
        captures = {}
        for name, entry in record["captures"].items():
            words = self.words(name)
            captures[name] = Capture(
                weights_number=entry["weights_number"],
                settings=_settings(entry["settings"]),
                streams=receive_streams(plan, weights[name], words, record["period"]),
                words=words,
                level_dbfs=tuple(entry["level_dbfs"]),
                clipped=entry["clipped"],
                retakes=entry["retakes"],
                time_s=entry["time_s"],
            )
        settings = {name: _settings(entry) for name, entry in record["settings"].items()}
        return Step(
            record["number"], record["purpose"], record["period"], weights, settings, captures
        )


def _describe(weights: Weights, arrays: Arrays) -> Record:
    """The weights as JSON. Their matrices go into `arrays`, under the keys that it gives."""
    entry: Record = {
        "rx_gain_db": weights.rx_gain_db,
        "tx_gain_db": weights.tx_gain_db,
        "offset_ppm": weights.offset_ppm,
        "converter": asdict(weights.converter),
        "waveforms": weights.waveforms and asdict(weights.waveforms),
    }
    for kind in _BEAMS:
        entry[kind] = None
        if (matrix := getattr(weights, kind)) is not None:
            entry[kind] = f"{kind}_{len(arrays)}"
            arrays[entry[kind]] = matrix
    return entry


def _restore(entry: Record, arrays: Arrays) -> Weights:
    return Weights(
        rx_gain_db=tuple(entry["rx_gain_db"]),
        tx_gain_db=tuple(entry["tx_gain_db"]),
        offset_ppm=entry["offset_ppm"],
        converter=Converter(**entry["converter"]),
        waveforms=Waveforms(**_tuples(entry["waveforms"])) if entry["waveforms"] else None,
        **{kind: arrays.get(entry[kind]) for kind in _BEAMS},
    )


def _settings(entry: Record) -> RadioSettings:
    return RadioSettings(**_tuples(entry))


def _tuples(entry: Record) -> dict[str, Any]:
    return {key: tuple(item) if isinstance(item, list) else item for key, item in entry.items()}
