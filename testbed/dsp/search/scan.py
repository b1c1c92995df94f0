"""Proposes starts for a pilot, at any carrier offset, in time linear in the capture.

Two correlators propose. One multiplies samples a fixed lag apart, which turns any offset into a
constant phase. The other is a small bank of plain matched filters, which is the more sensitive
near zero offset. Each proposal is then matched coherently at every offset.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft

from testbed.dsp.search.match import clearly_beats, match, significance, worth_testing
from testbed.dsp.search.pilot import TINY, Pilot, Reals, Samples, power

_NEAR_BINS = 2
_MOST_BINS = 128
_BATCH_VALUES = 1 << 16
_Single = NDArray[np.complex64]


@dataclass(frozen=True)
class Proposal:
    pilot: Pilot
    at: int  # where the pilot's first loud sample falls
    offset: float
    score: float


class Scanner:
    """One pilot's correlators. Their spectra are computed once for a whole capture."""

    def __init__(self, pilot: Pilot, max_offset: float) -> None:
        self._pilot, self._max_offset = pilot, max_offset
        n = len(pilot)
        self._size = fft.next_fast_len(max(1024, (6 if n < 1 << 14 else 2) * n))
        # When the offset is known to be small, the bank can cover all of it.
        covered = max_offset < 0.5 and max_offset * n <= _MOST_BINS
        reach = (
            math.ceil(2 * max_offset * self._size) / 2 if covered else _NEAR_BINS * self._size / n
        )
        steps = math.floor(2 * reach * n / self._size + 0.5)
        self._bins = np.arange(-steps, steps + 1) / 2
        self._plain = self._spectrum(pilot.samples)
        products = {} if covered else _lag_products(pilot.samples)
        self._lagged = {lag: self._spectrum(product) for lag, product in products.items()}

    def propose(self, samples: Samples, origin: int) -> list[Proposal]:
        """The promising places where the pilot fits into `samples`, which begin at `origin`."""
        pilot, n = self._pilot.samples, len(self._pilot)
        if samples.shape[1] < n:
            return []
        places = np.unique([_best_of_each(score, n // 2) for score in self._scores(samples)])
        windows = sliding_window_view(samples, n, axis=1).swapaxes(0, 1)
        found = {}
        batch = max(1, _BATCH_VALUES // (n * len(samples)))
        for first in range(0, len(places), batch):
            at = places[first : first + batch]
            scores, offsets = match(windows[at], pilot, self._max_offset)
            keep = scores > worth_testing(len(samples), n)
            if keep.any():
                keep[keep] = significance(windows[at[keep]], pilot, offsets[keep]) > 0.7
            at, offsets, scores = at[keep], offsets[keep], scores[keep]
            if self._pilot.sweep and len(at):
                at, offsets, scores = self._least_offset(windows, at, offsets, scores)
            for place, offset, score in zip(at, offsets, scores, strict=True):
                found[place] = Proposal(
                    self._pilot, origin + int(place), float(offset), float(score)
                )
        return list(found.values())

    def _least_offset(
        self, windows: Samples, at: NDArray[np.intp], offsets: Reals, scores: Reals
    ) -> tuple[NDArray[np.intp], Reals, Reals]:
        """A looped chirp matches at every start, at some offset. The smallest is believed."""
        pilot, n = self._pilot, len(self._pilot)
        results, stays = [], np.ones(len(at), bool)
        for shifts in (np.arange(1, n), -np.arange(1, n)):
            aliases = (offsets[:, None] + shifts * (pilot.sweep or 0) + 0.5) % 1 - 0.5
            shift, expected = shifts[np.abs(aliases).argmin(1)], np.abs(aliases).min(1)
            moved = np.clip(at + shift, 0, len(windows) - 1)
            # Only near the alias: other paths of the channel have aliases of their own.
            near = min(self._max_offset, float(expected.max()) + 1 / n)
            new_scores, new_offsets = match(windows[moved], pilot.samples, near)
            ties = ~clearly_beats(scores, new_scores, shift + 0.0, windows.shape[1], n)
            ties &= (np.abs(new_offsets) < np.abs(offsets) - 0.5 / n) & (new_scores > scores / 2)
            results.append((moved[ties], new_offsets[ties], new_scores[ties]))
            stays &= ~ties
        results.append((at[stays], offsets[stays], scores[stays]))
        places, offsets, scores = map(np.concatenate, zip(*results, strict=True))
        return places, offsets, scores

    def _scores(self, samples: Samples) -> list[Reals]:
        n, count = len(self._pilot), samples.shape[1] - len(self._pilot) + 1
        level = np.sqrt(power(samples).mean(1, keepdims=True) + TINY)
        y = (samples / level).astype(np.complex64)
        hop = self._size - n + 1
        y = np.pad(y, ((0, 0), (0, -count % hop)))
        blocks = sliding_window_view(y, self._size, axis=1)[:, ::hop]
        envelope = power(y).sum(0)

        spectra = fft.fft(blocks)
        near = np.zeros((blocks.shape[1], hop), np.float32)
        for place in self._bins:
            template = np.roll(self._plain, round(place * self._size / n))
            energy = power(fft.ifft(spectra * template, overwrite_x=True)[..., :hop]).sum(0)
            np.maximum(near, energy * (1 - 0.03 * min(abs(float(place)), 2)), out=near)
        scores = [near.ravel()[:count] / _moving_sum(envelope, n)[:count]]

        if self._lagged:
            anywhere, conjugate = np.zeros_like(near), blocks.conj()
            for lag, template in self._lagged.items():
                product = (blocks[..., lag:] * conjugate[..., :-lag]).sum(0)
                anywhere += power(fft.ifft(fft.fft(product, self._size) * template)[:, :hop])
            scores.append(anywhere.ravel()[:count] / _moving_sum(envelope**2, n)[:count])
        return scores

    def _spectrum(self, template: Samples) -> _Single:
        return np.asarray(fft.fft(template, self._size).conj(), np.complex64)


def _lag_products(pilot: Samples) -> dict[int, Samples]:
    """p[n + lag] p*[n] for the lags that say most about the start, without their means."""
    n = len(pilot)
    wanted = 12 if n < 512 else 24 if n < 4096 else 40
    # Steps of the golden ratio spread the lags, and fall in with no period of the pilot.
    spread = 1 + (np.arange(2 * wanted) * 0.6180339887 % 1 * (n // 3)).astype(int)

    def product(lag: int) -> Samples:
        values = pilot[lag:] * pilot[:-lag].conj()
        return np.asarray(values - values.mean())

    lags = sorted(set(map(int, spread)), key=lambda lag: -power(product(lag)).sum())
    return {lag: product(lag) for lag in lags[:wanted]}


def _moving_sum(values: Reals, n: int) -> Reals:
    total = np.concatenate([[0], np.cumsum(values, dtype=float)])
    return np.asarray(total[n:] - total[:-n] + 1e-12 * total[-1] + TINY)


def _best_of_each(score: Reals, cell: int) -> NDArray[np.intp]:
    cells = np.pad(score, (0, -len(score) % cell), constant_values=-1).reshape(-1, cell)
    return np.asarray(cells.argmax(1) + cell * np.arange(len(cells)))
