"""What a frame can look like after a channel: its pilots at each delay, as matrix columns."""

import functools
import itertools
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft

from testbed.dsp.search.pilot import TINY, Pilot, Reals, Samples, correlate

MAX_SPILL = 256
_MAX_REACH = 24
Group = tuple[Pilot, ...]


def extent(group: Group) -> tuple[int, int]:
    """Where pilots that start together begin and end, counted from that start."""
    return min(p.lead for p in group), max(p.lead + len(p) for p in group)


def reach_for(rows: int, pilots: int = 1) -> int:
    """How many taps either side of the start a fit to so many samples can afford."""
    return max(1, min(rows // 16, rows // (8 * pilots) - 1, _MAX_REACH))


@dataclass(frozen=True, eq=False)
class Basis:
    group: Group
    reach: int
    rows: slice  # those fitted: near the ends, whatever came before or after spills in
    waves: Samples  # (pilots, frame length)
    columns: Samples  # (pilots × width and a few more, frame length)
    gram: Samples
    values: Reals  # the eigenvalues of `gram` that are not zero, and their vectors
    vectors: Samples

    @property
    def width(self) -> int:
        return 2 * self.reach + 3

    def part(self, member: int) -> slice:
        return slice(member * self.width, (member + 1) * self.width)

    def inner(self, samples: Samples) -> Samples:
        """Inner products with the columns, of samples that cover `rows`."""
        return np.asarray((samples.conj() @ self.columns[:, self.rows].T).conj())

    def solve(self, samples: Samples) -> Samples:
        """The least-squares taps."""
        return np.asarray(self.inner(samples) @ self.vectors.conj() / self.values @ self.vectors.T)

    @property
    def tells_pilots_apart(self) -> bool:
        """False if, on the fitted rows, one pilot is nearly a mixture of the others."""
        middle = np.arange(len(self.group)) * self.width + self.reach
        gram = self.gram[np.ix_(middle, middle)]
        scale = np.sqrt(gram.diagonal().real) + 1e-100
        return bool(np.linalg.eigvalsh(gram / np.outer(scale, scale))[0] > 0.03)

    @functools.cached_property
    def paths(self) -> tuple[Reals, Reals]:
        """A fine grid of delays, and the taps of a single path at each."""
        delays = np.arange(-16 * self.reach, 16 * self.reach + 1) / 16
        tail = -np.sin(np.pi * delays) / np.pi
        taps = np.sinc(np.arange(-self.reach, self.reach + 1)[:, None] - delays)
        return delays, np.vstack([taps, tail, tail * delays])

    @functools.cached_property
    def wide_columns(self) -> Samples:
        """The pilots' columns with what they spill, up to `MAX_SPILL` samples past each end."""
        sent = self.columns[self.reach :: self.width][: len(self.group)]
        return np.concatenate([_delayed(np.pad(wave, MAX_SPILL), self.reach) for wave in sent])

    @functools.cached_property
    def repeats(self) -> tuple[int, NDArray[np.intp]]:
        """A lag, and the fitted rows that the pilots repeat exactly so much later."""
        best = 1, np.zeros(0, np.intp)
        for lag in {period for pilot in self.group for period in pilot.periods}:
            differ = np.abs(self.waves[:, lag:] - self.waves[:, :-lag]).max(0) > 2e-3
            near = np.convolve(differ, np.ones(2 * self.reach + 1))[self.reach :]
            same = np.flatnonzero(near[self.rows.start : max(0, self.rows.stop - lag)] == 0)
            if len(same) < 2 * lag:  # leave out a cyclic prefix, in which the radio settles
                same = same[-lag:]
            best = (lag, same) if len(same) > len(best[1]) else best
        return best


def build_basis(group: Group, first: int, last: int, drift: float = 0.0) -> Basis:
    """For samples `first` to `last` of a frame, sent by a clock that is fast by `drift`."""
    begin, end = extent(group)
    waves = np.zeros((len(group), end - begin), complex)
    for wave, pilot in zip(waves, group, strict=True):
        wave[pilot.lead - begin :][: len(pilot)] = pilot.samples
    reach = min(reach_for(last - first, len(group)), distinct_reach(group))
    sent = _stretched(waves, drift) if drift else waves
    columns = np.concatenate([_delayed(wave, reach) for wave in sent])
    rows = slice(first + reach, last - reach)
    basis = Basis(group, reach, rows, waves, columns, *_decompose(columns[:, rows]))
    if last - first < 24 * len(group):
        return basis
    # Only what the pilots cannot explain, so that it has no effect on their taps.
    spill = _spill(end - begin, reach)
    columns = np.concatenate([columns, spill - basis.solve(spill[:, rows]) @ columns])
    return Basis(group, reach, rows, waves, columns, *_decompose(columns[:, rows]))


def _decompose(columns: Samples) -> tuple[Samples, Reals, Samples]:
    gram = columns.conj() @ columns.T
    values, vectors = np.linalg.eigh(gram)
    kept = values > 1e-9 * values[-1] + TINY
    return gram, values[kept], vectors[:, kept]


def distinct_reach(group: Group) -> int:
    """Pilots that are shifts of each other can only be told apart within half the shift."""
    reach = max(map(len, group))
    for one, other in itertools.combinations(group, 2):
        alike = np.abs(correlate(one.samples, other.samples)) / np.sqrt(len(one) * len(other))
        shift = int(alike.argmax()) - len(other) + 1 + one.lead - other.lead
        if alike.max() > 0.45 and abs(shift) > 2:
            reach = min(reach, (abs(shift) - 1) // 2)
    return reach


def _delayed(wave: Samples, reach: int) -> Samples:
    """Whole delays, then two columns for the long tails of a fractional one.

    Beyond the taps, sinc(k - τ) is close to -sin(πτ)/π · (-1)^k · (1/k + τ/k²).
    """
    n = len(wave)
    k = np.arange(1 - n, n)
    inverse = np.where(np.abs(k) > reach, 1 / np.where(k, k, 1), 0)
    kernels = (1 - 2 * (k % 2)) * np.stack([inverse, inverse**2]) + 0j
    tails = correlate(kernels, wave[::-1].conj())[:, n - 1 : 2 * n - 1]
    return np.concatenate([sliding_window_view(np.pad(wave, reach), n)[::-1], tails])


def _spill(n: int, reach: int) -> Samples:
    """Columns for the same tails of whatever comes just before and after the frame."""
    k = np.arange(n)
    shapes = [(1 - 2 * (k % 2)) * reach / (k + distance) for distance in (1, 4 * reach)]
    return np.array([*shapes, *(shape[::-1] for shape in shapes)], complex)


def _stretched(waves: Samples, drift: float) -> Samples:
    """The waves at times n + drift · (n - middle), by a chirp-z transform of their spectra."""
    n = waves.shape[1]
    size = fft.next_fast_len(n + 256)
    k = np.arange(size) - size // 2
    spectra = fft.fftshift(fft.fft(waves, size), -1) * np.exp(-1j * np.pi * k * drift * n / size)

    def chirp(m: NDArray[np.intp]) -> Samples:
        return np.asarray(np.exp(1j * np.pi * (1 + drift) * m.astype(float) ** 2 / size))

    kernel = chirp(np.arange(-k[-1], n - k[0])).conj()
    summed = correlate(kernel, (spectra * chirp(k))[:, ::-1].conj())[:, size - 1 : size - 1 + n]
    return np.asarray(summed * chirp(np.arange(n)) / size)
