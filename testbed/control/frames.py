"""What a round's measurements carry: known waveforms, random bits, or a file."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from testbed._text import require_file
from testbed.analysis.data import frame_of
from testbed.analysis.outcome import Outcome
from testbed.control.acquire import longest_period
from testbed.control.measurement import data_symbols
from testbed.control.rig import Rig
from testbed.dsp.ofdm import seeded_bits
from testbed.errors import InputError
from testbed.model.arrays import Complex
from testbed.model.network import Beams

MAX_PAYLOAD_BYTES = 2**20


def read_payload(path: Path) -> bytes:
    """Read a file to send."""
    if not 0 < (size := require_file(path)) <= MAX_PAYLOAD_BYTES:
        raise InputError(
            f"{path} has {size:,} bytes. Give --payload a file of 1 to {MAX_PAYLOAD_BYTES:,}."
        )
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check --payload.") from None


class Frames:
    """Makes each measurement's streams. Every user gets the whole payload, in every round."""

    def __init__(self, rig: Rig) -> None:
        path = rig.bench.experiment.payload
        self._rig, self._payload = rig, read_payload(path) if path else b""
        if rig.bench.modulation:
            rig.nodes.require(3, "--modulation and --payload")

    def of(self, beams: Beams) -> Iterator[tuple[str, Complex | None]]:
        """Yield the label of each measurement that a direction needs, and any samples to send."""
        rig, bench = self._rig, self._rig.bench
        label = f"data/{rig.round}/{beams.direction}"
        if not bench.modulation:
            yield label, None
            return
        period, longest = data_symbols(bench, beams.target_db), bench.experiment.symbols
        while (size := frame_of(bench, period, 0).capacity // 8) < len(self._payload):
            if period >= (longest or longest_period(bench)):
                break
            period *= 2
        for start in range(0, len(self._payload) or 1, size):
            part, samples = np.frombuffer(self._payload[start : start + size], np.uint8), []
            for seed in rig.seeds(own := f"{label}/{start}", bench.topology.users):
                frame = frame_of(bench, period, seed)
                bits = seeded_bits(f"{seed}/data", frame.capacity)
                bits[: 8 * len(part)] = np.unpackbits(part)
                samples.append(frame.modulate(bits))
            yield own, np.array(samples)

    def payloads(self, outcome: Outcome) -> dict[str, bytes]:
        """Return what each user's receiver decoded of the payload, if there is one."""
        pairs = zip(self._rig.bench.users, outcome.demodulated, strict=False)
        size = len(self._payload)
        return {user.name: data.decoded[:size] for user, data in pairs} if size else {}
