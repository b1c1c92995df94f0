"""The frequency responses of all the links in one capture, by least squares on known pilots.

A response over the band is a sum of Legendre polynomials, each of unit mean power. The first basis
coefficient is the narrowband channel, and the others describe its variation across the band.

Each transmitter that is found is cancelled, which uncovers weaker ones. Then each is fitted in turn
to what the others leave. That converges on the joint fit, since their pilots are independent.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from testbed.dsp.arrival import MAX_CFO_BINS
from testbed.dsp.bursts import OWN_DISTORTION, clear_in_fit, is_enough
from testbed.dsp.chain import MARGIN
from testbed.dsp.disturbance import has_gap
from testbed.dsp.pilots import LinkFit, Pilots, PilotSearch
from testbed.model.arrays import Complex, Mask, Real, mean_power, only

# The carrier offsets to try, in half bins and nearest first.
_NEAR_CFOS = (0, 1, -1, 2, -2, 3, -3, 4, -4)
_FAR_CFOS = sorted(range(-2 * MAX_CFO_BINS, 2 * MAX_CFO_BINS + 1), key=abs)[len(_NEAR_CFOS) :]
_COARSER = 8  # an eighth of the capture finds a strong link in an eighth of the tries
_UNCOVERS = 1.15  # a residual that has fallen by this factor is worth another search
_UNEXPLAINED = 1.1  # a residual this far over what noise and distortion give holds a signal
_WELL_FOUND = 1000.0  # this SINR over a whole capture gives a link's delay to 0.02 symbols
_MOST_SWEEPS = 8
_SETTLED = 0.1  # a step is negligible under this share of the noise energy that a fit absorbs
_STRONG = 0.1  # above this ratio to the residual's power, a link's own phase wander can show
_DOMINANT = 10.0  # above this ratio, a link can hide other links


@dataclass(frozen=True, eq=False)
class Response:
    """A link's fitted response. Powers are in fractions of full scale."""

    coefficients: Complex  # (streams, antennas, polynomials): amplitude received over that sent
    error: Real  # (streams, antennas): the standard error of the first basis coefficient
    signal: Real  # (streams,): the pilots' received power
    noise: Real  # (streams,): the power that no sender's pilots explain
    gap: bool  # samples were dropped
    burst: bool  # bursts covered so much that they could not be left out
    excluded_share: float = 0.0  # the share of the capture that was left out for bursts
    cfo: float = 0.0  # the link's residual carrier offset, in cycles per symbol

    @property
    def snr(self) -> float:
        """The pilots' linear SNR per symbol, added over the receiving antennas."""
        return float((self.signal / np.maximum(self.noise, 1e-30)).sum())


def fit_responses(
    streams: Complex,
    clear: Mask,
    senders: Mapping[str, Pilots],
    required: Collection[str],
    floor: Real | None = None,
    distortion: float = OWN_DISTORTION,
) -> dict[str, Response]:
    """Fit the link from each of the `senders` that is found in (streams, period + MARGIN).

    `required` senders are searched for on every antenna and over a wide range of CFOs. With a noise
    `floor` for each stream the others are too, but over the wide range only while the residual
    exceeds that floor. A residual of about `distortion` times the signal is not taken for a burst.
    """
    window = slice(MARGIN // 2, -MARGIN // 2)
    if not is_enough(clear[window]):
        return {}
    fit = _JointFit(streams[:, window], clear[window], senders)
    everyone = sorted(senders, key=lambda name: name not in required)
    thorough = required if floor is None else everyone
    fit.find(everyone, (0,), ())
    fit.find(everyone, _NEAR_CFOS, thorough)
    found_near = len(fit.links)
    fit.find(required, _FAR_CFOS, ())
    if floor is not None:
        fit.find_drifted(floor)
    if len(fit.links) > found_near:
        fit.find(everyone, _NEAR_CFOS, thorough)
    return fit.responses(required, distortion) if fit.links else {}


class _JointFit:
    """The links found so far, and the residual that they leave of a capture."""

    def __init__(self, symbols: Complex, clear: Mask, senders: Mapping[str, Pilots]) -> None:
        self.links: dict[str, LinkFit] = {}
        self._senders, self._clear, self._residual = senders, clear, symbols * clear
        self._residual_when_found: dict[str, float] = {}  # its power, by sender
        self._search = PilotSearch(self._residual, clear)
        self._power = self._search.power

    def find(
        self, names: Collection[str], cfo_steps: Sequence[int], thorough: Collection[str]
    ) -> None:
        """Add the named senders that are found, and search again while that uncovers more.

        The `thorough` senders are searched for on every antenna.
        """
        while missing := [name for name in names if name not in self.links]:
            before = self._power
            for name in missing:
                if self._search.power > _UNCOVERS * self._power:
                    self._search = PilotSearch(self._residual, self._clear)
                pilots = self._senders[name]
                self._add(name, self._search.position(pilots, cfo_steps, thorough=name in thorough))
            if before <= _UNCOVERS * self._power:
                return
            self._drop_poorly_timed(names)
            if len(self.links) < len(self._senders):
                self._converge(self._links_over(_DOMINANT))

    def find_drifted(self, floor: Real) -> None:
        """Search a wide range of CFOs for drifted senders, while the residual exceeds `floor`."""
        first, times = self._clear.argmax(), np.arange(len(self._clear))
        part = self._clear & (times < first + len(times) // _COARSER)
        steps, search = [step for step in _FAR_CFOS if step % _COARSER == 0], None
        for name in [name for name in self._senders if name not in self.links]:
            if search is None:
                if np.mean(self._noise() / floor) < _UNEXPLAINED:
                    return
                search = PilotSearch(self._residual * part, part)
            if self._add(name, search.position(self._senders[name], steps, thorough=False)):
                search = None

    def responses(self, required: Collection[str], distortion: float) -> dict[str, Response]:
        """Finish the fit, leave out any bursts that it reveals, and return each link's response."""
        main = max(self.links, key=lambda n: (n in required, self.links[n].power.sum()))
        both = self.links[main].model(), self._residual
        gap = has_gap(*(only(each, self._clear) for each in both))
        strong = dict.fromkeys([self.links[main], *self._links_over(_STRONG)])
        self._converge(strong, self.links.values())
        models = (link.model() for link in strong)
        steady = clear_in_fit(models, self._residual, self._clear, distortion)
        enough = is_enough(steady) and steady.sum() > 2 * self._unknowns
        if enough and not np.array_equal(steady, self._clear):
            self._clear = steady
            self._residual *= steady
            for link in self.links.values():
                link.use(steady)
            self._converge((), self.links.values())
        noise, excluded, found = self._noise(), float(1 - self._clear.mean()), {}
        for name, link in self.links.items():
            variance = np.abs(link.inverse_gram.diagonal()[:: link.pilots.band.terms])
            # The other links' unknowns use up their share of the symbols.
            left = max(1 - (self._unknowns - link.pilots.unknowns) / self._clear.sum(), 0.1)
            error = np.sqrt(np.outer(noise, variance) / left)
            coefficients = link.centred_coefficients()
            found[name] = Response(
                coefficients, error, link.power, noise, gap, not enough, excluded, link.cfo
            )
        return found

    @property
    def _unknowns(self) -> int:
        return sum(link.pilots.unknowns for link in self.links.values())

    def _add(self, name: str, position: float | None) -> bool:
        if position is not None:
            self.links[name] = LinkFit(self._senders[name], position, self._residual, self._clear)
            self._refine(self.links[name])
            self._residual_when_found[name] = self._power
        return position is not None

    def _drop_poorly_timed(self, names: Collection[str]) -> None:
        """Drop links that were barely found under senders since cancelled, to find them anew."""
        for name in [name for name in names if name in self.links]:
            under, power = self._residual_when_found[name], self.links[name].power.sum()
            barely_found = under > power * self._clear.sum() / _WELL_FOUND
            if barely_found and under > _DOMINANT * (self._power + power):
                self._residual += self.links.pop(name).model()
                self._search = PilotSearch(self._residual, self._clear)
                self._power = self._search.power

    def _links_over(self, share: float) -> list[LinkFit]:
        return [link for link in self.links.values() if link.power.sum() > share * self._power]

    def _converge(self, strong: Collection[LinkFit], others: Collection[LinkFit] = ()) -> None:
        """Refine all the links, and the `strong` links' phases, until only noise moves them."""
        moving = list(dict.fromkeys([*strong, *others]))
        for _ in range(_MOST_SWEEPS):
            before = self._power
            for link in strong:
                link.follow_phase(self._residual)
            by_noise = _SETTLED * self._power / self._clear.mean()
            moved = [
                link for link in moving if self._refine(link) > by_noise * link.pilots.unknowns
            ]
            # After a large fall in the residual, every link's last step was biased and is redone.
            if before <= _UNCOVERS * self._power:
                strong, moving = (), moved
            if not moving:
                return

    def _refine(self, link: LinkFit) -> float:
        energy = link.refine(self._residual)
        self._power = float(np.vdot(self._residual, self._residual).real) / len(self._clear)
        return energy

    def _noise(self) -> Real:
        """Return the residual's power within the band. DAC distortion outside it is unmodelled."""
        band = next(iter(self._senders.values())).in_band
        in_band = mean_power(fft.fft(self._residual) * band)
        return np.asarray(in_band / max(band.mean() * self._clear.sum() - self._unknowns, 1))
