"""Captures and waveforms as SigMF pairs.

The metadata is written here, not by the `sigmf` package, which would read each file back to hash
it and cannot commit atomically. The tests hold the result against that package.
"""

import hashlib
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from testbed.dsp.waveform import Waveforms
from testbed.model.arrays import Words
from testbed.records.files import commit_bytes, json_bytes, make_folder
from testbed.records.manifest import versions
from testbed.records.sealed import DamageError, Record, checksum, read_checked, read_json
from testbed.records.steps import Capture, Step

DATA, META = ".sigmf-data", ".sigmf-meta"


def words_bytes(words: Words) -> bytes:
    """ci16_le with the channels interleaved, sample by sample."""
    pairs = np.ascontiguousarray(words, "<i2").view("<u4")[..., 0]
    return np.ascontiguousarray(pairs.T).tobytes()


def read_words(path: Path, channels: int, sha512: str) -> Words:
    pairs = np.frombuffer(read_checked(path, sha512), "<u4").reshape(-1, channels)
    return pairs.T.copy()[..., None].view("<i2").astype(np.int16, copy=False)


def capture_meta(step: Step, name: str, capture: Capture, sha512: str, about: Record) -> bytes:
    """`about` holds the keys that describe the radio and where the signal sits."""
    assert capture.words is not None
    settings = capture.settings
    taken = datetime.fromtimestamp(capture.time_s, UTC)
    return _meta(
        {
            "core:datatype": "ci16_le",
            "core:sample_rate": settings.sample_rate_hz,
            "core:num_channels": len(capture.words),
            "core:sha512": sha512,
            "core:description": f"Step {step.number} ({step.purpose}), received by {name}",
            **about,
            "testbed:node": name,
            "testbed:step": step.number,
            "testbed:purpose": step.purpose,
            "testbed:period": step.period,
            "testbed:weights_number": capture.weights_number,
            "testbed:full_scale": 2048,
            "testbed:bandwidth_hz": settings.bandwidth_hz,
            "testbed:rx_gain_db": settings.rx_gain_db,
            "testbed:clipped": capture.clipped,
        },
        {
            "core:frequency": settings.carrier_hz,
            "core:datetime": taken.strftime("%Y-%m-%dT%H:%M:%S.%fZ"),
        },
    )


def store_waveforms(folder: Path, waveforms: Waveforms, symbol_rate_hz: float) -> list[str]:
    """Each stream's path within the run, less the suffix. A stream is only ever written once."""
    make_folder(folder / "waveforms")
    stems = []
    for seed in waveforms.seeds:
        recipe = f"{seed} {waveforms.period} {float(waveforms.occupancy)}"
        stems.append(stem := f"waveforms/{hashlib.sha256(recipe.encode()).hexdigest()[:16]}")
        if (folder / (stem + META)).exists():
            continue
        stream = Waveforms((seed,), waveforms.period, waveforms.occupancy)
        data = stream.samples().astype("<c8").tobytes()
        described = {
            "core:datatype": "cf32_le",
            "core:sample_rate": symbol_rate_hz,
            "core:sha512": checksum(data),
            "core:description": "One period of a unit-power stream, before the precoders",
            "testbed:seed": seed,
            "testbed:period": waveforms.period,
            "testbed:occupancy": waveforms.occupancy,
        }
        commit_bytes(folder / (stem + DATA), data)
        commit_bytes(folder / (stem + META), _meta(described, {}))
    return stems


def stated_checksum(meta: Path) -> str:
    described = read_json(meta).get("global")
    if not isinstance(described, dict) or "core:sha512" not in described:
        raise DamageError(meta, "it has no core:sha512")
    return str(described["core:sha512"])


def _meta(described: Record, segment: Record) -> bytes:
    return json_bytes(
        {
            "global": {
                "core:version": "1.2.0",
                "core:recorder": f"comp-testbed {versions()['comp-testbed']}",
                "core:extensions": [{"name": "testbed", "version": "1.0.0", "optional": True}],
                **described,
            },
            "captures": [{"core:sample_start": 0, **segment}],
            "annotations": [],
        }
    )
