"""The paths between every pair of simulated radios."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import permutations

import numpy as np

from testbed.bench.schema import Bench, RadioSpec, Station, User
from testbed.errors import InputError
from testbed.model.arrays import Complex, Real, from_db, mean_power, phasor
from testbed.records.channels import read_channel_file
from testbed.sim.frontend import thermal_noise_mw
from testbed.sim.hexagons import draw_hexagons
from testbed.sim.impairments import Impairments
from testbed.sim.randomness import complex_normal, stream

_INDOOR_EXPONENT = 2.5
_DIRECT_SHARE = 0.5  # of an indoor link's power
_OWN_PORT_LOSS_DB = 50.0
# The indoor model links every antenna to every other.
MAX_INDOOR_RADIOS, MAX_INDOOR_ANTENNAS = 512, 4096
_TAPS = 6
_MOST_TAPS = 160  # for a wideband file
Paths = dict[tuple[str, str], "Path"]


@dataclass(frozen=True, eq=False)
class Path:
    """Amplitude gains from one radio's ports to another's: (receivers, transmitters, taps).

    Over time the taps turn from `taps` into the independent `later` ones and back, so that
    their correlation is cos(2π · doppler · t). A `moving` reflection turns on top of that.
    """

    taps: Complex
    later: Complex
    delays_s: tuple[float, ...]
    doppler_hz: float = 0.0
    moving: Complex | None = None
    moving_hz: float = 0.0

    def at(self, time_s: float) -> Complex:
        """Return the taps at a time."""
        angle = 2 * math.pi * self.doppler_hz * time_s
        taps = self.taps * math.cos(angle) + self.later * math.sin(angle)
        if self.moving is not None:
            taps += self.moving * np.exp(2j * math.pi * self.moving_hz * time_s)
        return taps

    def reversed(self) -> "Path":
        """Return the reciprocal path."""
        taps, later = self.taps.swapaxes(0, 1), self.later.swapaxes(0, 1)
        moving = None if self.moving is None else self.moving.swapaxes(0, 1)
        return replace(self, taps=taps, later=later, moving=moving)


@lru_cache(maxsize=8)
def tap_phases(delays_s: tuple[float, ...], length: int, rate_hz: float) -> Complex:
    """Return each tap's response over the FFT bins of a waveform, (taps, length)."""
    return phasor(-np.outer(delays_s, np.fft.fftfreq(length, 1 / rate_hz)))


def draw_paths(bench: Bench, faults: Impairments) -> Paths:
    """Draw a path for each (transmitter, receiver). Its taps add up to the narrowband gain."""
    seed = bench.experiment.seed
    paths: Paths = {}
    subcarrier_hz = None
    if bench.simulation.channel == "indoor":
        gains = _indoor_gains(bench)
        reciprocal = {s.name for s in bench.stations if s.shared_antennas}
    else:
        gains, reciprocal, subcarrier_hz = _tabulated_gains(bench)
    for (sender, receiver), gain in gains.items():
        rng = stream(seed, "taps", sender, receiver)
        if subcarrier_hz is None:
            path = _rayleigh_path(gain, faults, rng)
        else:
            path = _wideband_path(gain, subcarrier_hz, faults, rng)
        paths[sender, receiver] = _with_moving_path(path, faults, rng)
    for station in reciprocal:
        for user in bench.users:
            paths[station, user.name] = paths[user.name, station].reversed()
    for radio in bench.all_radios:
        ports = port_count(bench, radio)
        own = (np.eye(ports) * from_db(-_OWN_PORT_LOSS_DB / 2) + 0j)[..., None]
        paths[radio.name, radio.name] = Path(own, 0 * own, (0.0,))
    return paths


def port_count(bench: Bench, radio: RadioSpec) -> int:
    """Return a radio's number of simulated ports. An emulated board has even its unused ones."""
    return radio.channels if bench.radios == "simulated" else radio.profile.channels


def _rayleigh_path(gain: Complex, faults: Impairments, rng: np.random.Generator) -> Path:
    """Draw Rayleigh taps on an exponential delay profile, conditioned on their sum being `gain`."""
    count = _TAPS if faults.delay_spread_ns else 1
    profile = np.exp(-np.arange(count) / 1.5)
    profile /= profile.sum()
    delays = np.arange(count) - profile @ np.arange(count)
    if count > 1:
        delays *= faults.delay_spread_ns * 1e-9 / np.sqrt(profile @ delays**2)
    scale = np.sqrt(mean_power(gain.ravel()) * profile)
    taps, later = complex_normal(rng, 2, *gain.shape, count) * scale
    taps += profile * (gain - taps.sum(axis=-1))[..., None]
    return Path(taps, later, tuple(delays), faults.doppler_hz)


def _wideband_path(
    response: Complex, subcarrier_hz: Real, faults: Impairments, rng: np.random.Generator
) -> Path:
    """Fit taps around the strongest echo to a response, (receivers, transmitters, subcarriers)."""
    spacing_hz = np.diff(np.sort(subcarrier_hz)).min()
    # The taps lie closer than the band resolves, so the response need not be periodic over it.
    count = min(round(1.25 * (np.ptp(subcarrier_hz) / spacing_hz + 1)), 2**12)
    tried_s = np.fft.fftfreq(count, spacing_hz)
    echoes = response.reshape(-1, len(subcarrier_hz)) @ phasor(np.outer(subcarrier_hz, tried_s))
    lags = np.arange(min(count, _MOST_TAPS)) - min(count, _MOST_TAPS) // 2
    delays_s = tried_s[mean_power(echoes.T).argmax()] + lags / (count * spacing_hz)
    prior = 1 / np.hypot(1, lags / 4)
    turns = prior[:, None] * np.exp(-2j * np.pi * np.outer(delays_s, subcarrier_hz))
    taps = response @ np.linalg.pinv(turns, 1e-4) * prior
    later = complex_normal(rng, *taps.shape) * np.sqrt(mean_power(taps.reshape(-1, len(lags)).T))
    return Path(taps, later, tuple(delays_s), faults.doppler_hz)


def _with_moving_path(path: Path, faults: Impairments, rng: np.random.Generator) -> Path:
    """Add a moving reflection, such as a person's, if the faults ask for one."""
    if faults.moving_path_db is None:
        return path
    moving, gain = np.zeros_like(path.taps), path.taps.sum(axis=-1)
    level = np.sqrt(mean_power(gain.ravel()) * from_db(faults.moving_path_db))
    moving[..., np.abs(path.delays_s).argmin()] = level * phasor(rng.uniform(size=gain.shape))
    return replace(path, moving=moving, moving_hz=faults.moving_path_hz * rng.choice((-1, 1)))


def _indoor_gains(bench: Bench) -> dict[tuple[str, str], Complex]:
    """Draw Rician gains under log-distance loss, with the direct ray on half-wavelength arrays."""
    count, antennas = len(bench.all_radios), sum(radio.channels for radio in bench.all_radios)
    if count > MAX_INDOOR_RADIOS or antennas > MAX_INDOOR_ANTENNAS:
        raise InputError(
            f"the bench has {count:,} radios with {antennas:,} antennas, and the indoor model "
            f"takes {MAX_INDOOR_RADIOS} with {MAX_INDOOR_ANTENNAS:,}. Use fewer, or "
            'simulation.channel = "hexagons".'
        )
    places = _positions(bench)
    one_metre_db = 20 * np.log10(4 * np.pi * bench.rf.carrier_hz / 299_792_458)
    gains = {}
    for sender, receiver in permutations(bench.all_radios, 2):
        rng = stream(bench.experiment.seed, "indoor", sender.name, receiver.name)
        way = places[receiver.name] - places[sender.name]
        loss_db = one_metre_db + 10 * _INDOOR_EXPONENT * np.log10(max(abs(way), 0.1))
        if bench.rf.connection == "cabled":
            loss_db = max(loss_db, bench.rf.attenuation_db or 0.0)
        rows, columns = (
            np.arange(r.profile.channels if r.profile.channels <= 4 else r.channels)
            for r in (receiver, sender)
        )
        turns = np.sin(np.angle(way)) * (columns - rows[:, None]) / 2 + rng.uniform()
        gain = np.sqrt(_DIRECT_SHARE) * np.exp(2j * np.pi * turns)
        gain += np.sqrt(1 - _DIRECT_SHARE) * complex_normal(rng, *gain.shape)
        used = gain[: port_count(bench, receiver), : port_count(bench, sender)]
        gains[sender.name, receiver.name] = used * from_db(-loss_db / 2)
    return gains


def _positions(bench: Bench) -> dict[str, complex]:
    """Return each radio's position in m. By default stations are on a 10 m grid, amid users."""
    places = {}
    side = math.ceil(math.sqrt(len(bench.cells)))
    for index, cell in enumerate(bench.cells):
        row, column = divmod(index, side)
        centre = complex(*(cell.station.position_m or (10 * column, 10 * row)))
        places[cell.station.name] = centre
        for number, user in enumerate(cell.users):
            around = centre + 2.3 * np.exp(1j * np.pi * ((number + 0.5) / len(cell.users) - 0.5))
            places[user.name] = complex(*user.position_m) if user.position_m else around
    return places


def _tabulated_gains(bench: Bench) -> tuple[dict[tuple[str, str], Complex], set[str], Real | None]:
    """Return the gains of a channel file or a hexagon drop, whose SNR per mW holds at full gain.

    The names of the reciprocal stations follow, and then a wideband file's subcarriers in Hz.
    """
    file, topology, subcarrier_hz = bench.simulation.channel_file, bench.topology, None
    if file is None:
        uplink, downlink = draw_hexagons(topology, stream(bench.experiment.seed, "hexagons")), None
    elif (stored := read_channel_file(file).in_band_of(bench)).topology == topology:
        uplink, downlink = stored.uplink, stored.downlink
        subcarrier_hz = stored.frequencies_hz(bench.rf.symbol_rate_hz) if uplink.ndim > 3 else None
    else:
        raise InputError(
            f"{file}: the channel is {stored.uplink.shape}, a {stored.topology}, but the bench "
            f"needs a {topology}. Pass it as --channel, which reshapes the bench."
        )
    noise: Real = np.sqrt(thermal_noise_mw(bench.rf.carrier_hz, bench.rf.symbol_rate_hz))

    def ports(H: Complex, station: Station, user: User) -> Complex:
        gain = np.zeros(
            (port_count(bench, station), port_count(bench, user), *H.shape[3:]), complex
        )
        used = slice(station.channels)
        gain[used, 0] = H[bench.stations.index(station), used, bench.users.index(user)] * noise
        return gain

    pairs = [(station, user) for station in bench.stations for user in bench.users]
    gains = {(u.name, s.name): ports(uplink, s, u) for s, u in pairs}
    if downlink is not None:
        gains |= {(s.name, u.name): ports(downlink, s, u).swapaxes(0, 1) for s, u in pairs}
    reciprocal = {s.name for s in bench.stations if downlink is None or s.shared_antennas}
    return gains, reciprocal, subcarrier_hz
