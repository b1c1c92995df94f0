"""What a node makes of its own cell's signals in a capture."""

from collections.abc import Sequence

import numpy as np

from testbed.bus.analysis_messages import Found, Source
from testbed.dsp.arrival import Arrival, find_arrival
from testbed.dsp.resample import resample
from testbed.dsp.sinr import measure_sinr
from testbed.dsp.waveform import Waveforms
from testbed.model.arrays import Complex, phasor


class Signal:
    """One source's waveform, looked for in one stream within `reach` bins of its carrier."""

    def __init__(self, stream: Complex, source: Source, period: int, reach: int) -> None:
        self._source, self._count = source, len(stream)
        self._known = Waveforms(source.seeds[:1], period).spectra()
        self._arrival: Arrival | None = find_arrival(
            stream[None], self._known, source.residue, source.clock_ppm, reach
        )

    def found(self) -> Found | None:
        if self._arrival is None:
            return None
        sinr = measure_sinr(self._arrival, self._known[0])
        return Found(
            sinr_db=sinr.value_db,
            error_db=sinr.error_db,
            gap=sinr.gap,
            burst=sinr.burst,
            offset=float(self._arrival.cfo),
        )

    def waveform(self) -> Complex | None:
        """As it lies in the stream, on the receiver's own carrier and clock."""
        if self._arrival is None:
            return None
        step = 1 + self._source.clock_ppm * 1e-6
        start = (self._known.shape[1] - self._count * step) / 2
        samples = resample(self._known[0], start - self._arrival.delay, step, self._count)
        offset = self._source.residue + self._arrival.cfo
        return samples * phasor(offset * (start + step * np.arange(self._count)))


def rest_of(streams: Complex, signals: Sequence[Signal], pilots: int) -> Complex:
    """`pilots` received vectors, evenly spaced, less the signals.

    Free-running radios have no lasting phase, so each signal is fitted to the whole capture.
    One that is too weak to find is also too weak to matter, and stays in.
    """
    picked = np.linspace(0, streams.shape[1], pilots, endpoint=False).astype(int)
    waveforms = np.array([w for signal in signals if (w := signal.waveform()) is not None], complex)
    if not len(waveforms):
        return streams[:, picked]
    gains = np.linalg.lstsq(waveforms.T, streams.T)[0].T
    return np.asarray(streams[:, picked] - gains @ waveforms[:, picked])
