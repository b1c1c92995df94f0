"""The frequency responses of all the links in one capture, by least squares on known pilots.

A response over the band is a sum of Legendre polynomials, scaled to unit mean power. The first
coefficient is the narrowband channel, and the others are what it leaves out.

Each transmitter that is found is cancelled, which uncovers weaker ones. Then all are fitted in turn
to what the others leave, which converges on the joint fit, since their pilots are independent.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from testbed.dsp.arrival import MAX_CFO_BINS
from testbed.dsp.bursts import OWN_DISTORTION, clear_in_fit, is_enough
from testbed.dsp.chain import MARGIN
from testbed.dsp.disturbance import has_gap
from testbed.dsp.pilots import Link, Pilots, Search
from testbed.model.arrays import Complex, Mask, Real, mean_power, only

# The carriers to try, in half bins and nearest first.
_NEAR = (0, 1, -1, 2, -2, 3, -3, 4, -4)
_FAR = sorted(range(-2 * MAX_CFO_BINS, 2 * MAX_CFO_BINS + 1), key=abs)[len(_NEAR) :]
_COARSER = 8  # an eighth of the capture finds a strong link in an eighth of the tries
_UNCOVERS = 1.15  # a residual that has fallen by this is worth another search
_UNEXPLAINED = 1.1  # a residual this far over what noise and distortion give holds a signal
_WELL_FOUND = 1000.0  # a link's SINR over a whole capture, which gives its delay to 0.02 symbols
_MOST_SWEEPS = 8
_SETTLED = 0.1  # of the energy that the fit takes from the noise
# Of the residual: from where a link's own wander can show, and from where it can hide others.
_STRONG, _DOMINANT = 0.1, 10.0


@dataclass(frozen=True, eq=False)
class Response:
    """A link's fitted response. Powers are in fractions of full scale."""

    coefficients: Complex  # (streams, antennas, terms): received amplitude per amplitude sent
    error: Real  # (streams, antennas): the standard error of the first term
    signal: Real  # (streams,): the pilots' received power
    noise: Real  # (streams,): the power of all that is nobody's pilots
    gap: bool  # samples were dropped
    burst: bool  # bursts covered so much that they could not be left out
    excluded_share: float = 0.0  # of the capture, for bursts
    cfo: float = 0.0  # that was left on the link, in cycles per symbol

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
    """Fit the links from those `senders` that are found in (streams, period + MARGIN).

    The `required` ones are searched for with all means. So are the others if a `floor` is given,
    though on a wide range of carriers only while more than that is left in each stream. A residual
    of the order of `distortion` times the signal is not taken for a burst.
    """
    window = slice(MARGIN // 2, -MARGIN // 2)
    if not is_enough(clear[window]):
        return {}
    fit = _JointFit(streams[:, window], clear[window], senders)
    everyone = sorted(senders, key=lambda name: name not in required)
    thorough = required if floor is None else everyone
    fit.find(everyone, (0,), ())
    fit.find(everyone, _NEAR, thorough)
    near = len(fit.links)
    fit.find(required, _FAR, ())
    if floor is not None:
        fit.find_drifted(floor)
    if len(fit.links) > near:
        fit.find(everyone, _NEAR, thorough)
    return fit.responses(required, distortion) if fit.links else {}


class _JointFit:
    """The links found so far, and what they leave of a capture."""

    def __init__(self, symbols: Complex, clear: Mask, senders: Mapping[str, Pilots]) -> None:
        self.links: dict[str, Link] = {}
        self._senders, self._clear, self._residual = senders, clear, symbols * clear
        self._found_under: dict[str, float] = {}  # the residual of that time
        self._search = Search(self._residual, clear)
        self._power = self._search.power

    def find(
        self, names: Collection[str], cfo_steps: Sequence[int], thorough: Collection[str]
    ) -> None:
        """Add those that are found, and search again for the rest while that uncovers more.

        The `thorough` ones are searched for on every antenna.
        """
        while missing := [name for name in names if name not in self.links]:
            before = self._power
            for name in missing:
                if self._search.power > _UNCOVERS * self._power:
                    self._search = Search(self._residual, self._clear)
                pilots = self._senders[name]
                self._add(name, self._search.position(pilots, cfo_steps, thorough=name in thorough))
            if before <= _UNCOVERS * self._power:
                return
            self._forget_glimpsed(names)
            if len(self.links) < len(self._senders):
                self._converge(self._links_over(_DOMINANT))

    def find_drifted(self, floor: Real) -> None:
        """Search widely for links of cells that have drifted, while more than `floor` is left."""
        first, times = self._clear.argmax(), np.arange(len(self._clear))
        part = self._clear & (times < first + len(times) // _COARSER)
        steps, search = [step for step in _FAR if step % _COARSER == 0], None
        for name in [name for name in self._senders if name not in self.links]:
            if search is None:
                if np.mean(self._noise() / floor) < _UNEXPLAINED:
                    return
                search = Search(self._residual * part, part)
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
        noise, share, found = self._noise(), float(1 - self._clear.mean()), {}
        for name, link in self.links.items():
            terms = link.pilots.band.terms
            # The other links' unknowns use up their share of the symbols.
            left = max(1 - (self._unknowns - link.pilots.unknowns) / self._clear.sum(), 0.1)
            error = np.sqrt(np.outer(noise, np.abs(link.inverse_gram.diagonal()[::terms])) / left)
            by_antenna = link.centred_terms()
            found[name] = Response(
                by_antenna, error, link.power, noise, gap, not enough, share, link.cfo
            )
        return found

    @property
    def _unknowns(self) -> int:
        return sum(link.pilots.unknowns for link in self.links.values())

    def _add(self, name: str, position: float | None) -> bool:
        if position is not None:
            self.links[name] = Link(self._senders[name], position, self._residual, self._clear)
            self._refine(self.links[name])
            self._found_under[name] = self._power
        return position is not None

    def _forget_glimpsed(self, names: Collection[str]) -> None:
        """A link that was barely found, under others that have gone since, is better found anew."""
        for name in [name for name in names if name in self.links]:
            under, power = self._found_under[name], self.links[name].power.sum()
            if under > max(
                _DOMINANT * (self._power + power), power * self._clear.sum() / _WELL_FOUND
            ):
                self._residual += self.links.pop(name).model()
                self._search = Search(self._residual, self._clear)
                self._power = self._search.power

    def _links_over(self, share: float) -> list[Link]:
        return [link for link in self.links.values() if link.power.sum() > share * self._power]

    def _converge(self, strong: Collection[Link], others: Collection[Link] = ()) -> None:
        """Refine links, and the phases of the `strong`, until noise is all that moves them."""
        moving = list(dict.fromkeys([*strong, *others]))
        for _ in range(_MOST_SWEEPS):
            before = self._power
            for link in strong:
                link.follow_phase(self._residual)
            by_noise = _SETTLED * self._power / self._clear.mean()
            moved = [
                link for link in moving if self._refine(link) > by_noise * link.pilots.unknowns
            ]
            if before <= _UNCOVERS * self._power:  # or what has gone had misled them all
                strong, moving = (), moved
            if not moving:
                return

    def _refine(self, link: Link) -> float:
        energy = link.refine(self._residual)
        self._power = float(np.vdot(self._residual, self._residual).real) / len(self._clear)
        return energy

    def _noise(self) -> Real:
        """The residual's power within the band. The DACs' distortion beside it is not modelled."""
        band = next(iter(self._senders.values())).in_band
        in_band = mean_power(fft.fft(self._residual) * band)
        return np.asarray(in_band / max(band.mean() * self._clear.sum() - self._unknowns, 1))
