"""What a round's measurements carry: known waveforms, random bits, or a file."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from testbed._text import require_file
from testbed.analysis.data import frame_of
from testbed.analysis.link import Link
from testbed.control.acquire import longest_period
from testbed.control.measurement import data_symbols
from testbed.control.rig import Rig
from testbed.dsp.ofdm import seeded_bits
from testbed.errors import InputError
from testbed.model.arrays import Complex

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


def frames(rig: Rig, link: Link, payload: bytes) -> Iterator[tuple[str, Complex | None]]:
    """Yield the label of each measurement that a link needs, and the samples of any data.

    Every user gets the whole payload. Random bits fill the rest of each frame.
    """
    setup, conditions = rig.setup, link.trial.conditions
    label = f"data/{rig.cycle}/{link.direction}"
    if (modulation := conditions.modulation) is None:
        yield label, None
        return
    period, longest = data_symbols(link), conditions.symbols or longest_period(setup)
    while (size := frame_of(setup, modulation, period, 0).capacity // 8) < len(payload):
        if period >= longest:
            break
        period *= 2
    for start in range(0, len(payload) or 1, size):
        part, samples = np.frombuffer(payload[start : start + size], np.uint8), []
        for seed in rig.seeds(f"{label}/{start}", setup.topology.users):
            frame = frame_of(setup, modulation, period, seed)
            bits = seeded_bits(f"{seed}/data", frame.capacity)
            bits[: 8 * len(part)] = np.unpackbits(part)
            samples.append(frame.modulate(bits))
        yield f"{label}/{start}", np.array(samples)
