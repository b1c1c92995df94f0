"""The simulator's truth, worked out apart from the receiver's code: no samples are analysed."""

import numpy as np

import testbed
from testbed.dsp.chain import Weights
from testbed.sim.air import Air
from testbed.sim.frontend import thermal_noise_mw
from testbed.sim.radio import SimulatedRadio
from testbed.sim.randomness import stream

# Max's table of the best uniform step for a Gaussian, in standard deviations.
STEP = {1: 1.5958, 2: 0.99569, 3: 0.58602, 4: 0.33520, 5: 0.18814, 6: 0.10406}
BETA = {None: 0, 1: 0.36338, 2: 0.11885, 3: 0.03744, 4: 0.011543, 5: 0.0034952, 6: 0.00104}
BAND = (np.arange(48) + 0.5) / 50 - 0.48


class Truth:
    """The air of a simulated run, built again from its seed. The channel must not be moving."""

    def __init__(self, bench):
        self.bench, self.air, plan = bench, Air(bench), bench.plan
        for name in self.air.radios:
            radio = SimulatedRadio(self.air, name)
            radio.configure(plan.carrier_hz, plan.sample_rate_hz, plan.bandwidth_hz)

    def link(self, weights, sender, receiver):
        """(frequencies, receivers, transmitters): full scale out per full scale in."""
        tx, rx = self.air.radios[sender], self.air.radios[receiver]
        path = self.air.paths[sender, receiver]
        out = tx.front_end.tx_response(
            self.bench.rf.carrier_hz, np.array(weights[sender].tx_gain_db)
        )
        out = out * np.exp(2j * np.pi * tx.state.tx_lo_phase[tx.chip_of])
        into = rx.front_end.rx_response(np.array(weights[receiver].rx_gain_db))
        into = into * np.exp(-2j * np.pi * rx.state.rx_lo_phase[rx.chip_of])
        # All radios follow the first station's crystal, so the signal lies off the nominal centre.
        crystal = self.air.radios[self.bench.stations[0].name].front_end.crystal
        band_hz = BAND * self.bench.rf.symbol_rate_hz + self.bench.plan.centre_hz * crystal.error(0)
        turns = np.exp(-2j * np.pi * np.outer(band_hz, path.delays_s))
        return np.einsum("ft,rst->frs", turns, path.taps) * into[:, None] * out

    def noise(self, weights, receiver):
        rf, gain_db = self.bench.rf, np.array(weights[receiver].rx_gain_db)
        front = self.air.radios[receiver].front_end
        thermal = front.rx_noise_mw(rf.carrier_hz, gain_db, rf.symbol_rate_hz)
        own = thermal * np.abs(front.rx_response(gain_db)) ** 2 + 1 / 6 / 2048**2 / rf.oversampling
        return own + (added.power if (added := weights[receiver].added_noise) else 0)

    def spur(self, weights, receiver):
        """Its complex amplitude at each antenna, in fractions of full scale."""
        rf, radio, faults = self.bench.rf, self.air.radios[receiver], self.air.faults
        if faults.spur_db is None:
            return np.zeros(radio.channels)
        turns = stream(self.air.seed, "spur", receiver).uniform(size=radio.channels)
        turns -= radio.state.rx_lo_phase[radio.chip_of]
        power_mw = thermal_noise_mw(rf.carrier_hz, rf.symbol_rate_hz) * 10 ** (faults.spur_db / 10)
        into = radio.front_end.rx_response(np.array(weights[receiver].rx_gain_db))
        return np.sqrt(power_mw) * into * np.exp(2j * np.pi * turns)

    def channel(self, weights, direction):
        """(cells, antennas, all users) in SNR per nominal mW, at the gains in `weights`."""
        H = []
        for station in self.bench.stations:
            columns = []
            for user in self.bench.users:
                sender, receiver = (user, station) if direction == "uplink" else (station, user)
                full_dbm = sender.profile.tx_full_scale_dbm(self.bench.rf.carrier_hz)
                full_mw = 10 ** ((full_dbm + np.array(weights[sender.name].tx_gain_db)) / 10)
                gain = self.link(weights, sender.name, receiver.name).mean(axis=0)
                noise = self.noise(weights, receiver.name)[:, None]
                columns.append((gain / np.sqrt(noise * full_mw)).ravel())
            spare = self.bench.shape[2] - station.channels
            H.append(np.pad(np.transpose(columns), ((0, spare), (0, 0))))
        return np.array(H)

    def optimum(self, weights, direction, target_db):
        """The solver's answer on the true channel, under the ceiling that the direction has."""
        bench = self.bench
        ceiling = "max_user_power_dbm" if direction == "uplink" else "max_antenna_power_dbm"
        return testbed.solve(
            self.channel(weights, direction),
            target_db,
            [bench.converter(station).bits for station in bench.stations],
            users_per_cell=bench.topology.users_per_cell,
            **{ceiling: bench.rf.max_power_dbm},
        )

    def largest_target_db(self):
        """The most that both directions allow, with every receiver at its highest gain."""
        carrier_hz, weights = self.bench.rf.carrier_hz, {}
        for radio in self.bench.all_radios:
            highest_db = radio.profile.rx_gain_range_db(carrier_hz)[1]
            weights[radio.name] = Weights((highest_db,) * radio.channels, (0.0,) * radio.channels)
        best = (self.optimum(weights, way, "max").target_db[0, 0] for way in ("uplink", "downlink"))
        return min(best)

    def sinr_db(self, weights, direction):
        """Per user, the SINR that these node weights give on average, between any bursts."""
        return self._uplink(weights) if direction == "uplink" else self._downlink(weights)

    def _uplink(self, weights):
        users, result = [user.name for user in self.bench.users], []
        for cell in self.bench.cells:
            name = cell.station.name
            bits, noise = weights[name].converter.bits, self.noise(weights, name)
            G = np.concatenate(
                [self.link(weights, u, name) @ weights[u].precoders for u in users], 2
            )
            covariance = np.einsum("fnk,fmk->nm", G, G.conj()) / len(G) + np.diag(noise)
            passed, Q = quantised(covariance, bits, self.spur(weights, name))
            for user, f in zip(cell.users, weights[name].combiners.T, strict=True):
                floor = (f.conj() @ (Q + np.diag(passed**2 * noise)) @ f).real
                result.append(ratio_db((passed * f.conj()) @ G, users.index(user.name), floor))
        return np.array(result)

    def _downlink(self, weights):
        stations = [weights[station.name] for station in self.bench.stations]
        Q = [quantised(w.precoders @ w.precoders.conj().T, w.converter.bits)[1] for w in stations]
        result = []
        for k, user in enumerate(self.bench.users):
            gains, floor = [], self.noise(weights, user.name)[0]
            floor += abs(self.spur(weights, user.name)[0]) ** 2
            for station, sent, q in zip(self.bench.stations, stations, Q, strict=True):
                g = self.link(weights, station.name, user.name)[:, 0]
                gains.append((1 - BETA[sent.converter.bits]) * g @ sent.precoders)
                floor += np.einsum("fn,nm,fm->", g, q, g.conj()).real / len(g)
            result.append(ratio_db(np.concatenate(gains, axis=1), k, floor))
        return np.array(result)


def ratio_db(gains, own, floor):
    """`gains` is (frequencies, streams). The signal is what one tap at the best delay holds."""
    taps = np.exp(2j * np.pi * np.outer(np.linspace(-0.5, 0.5, 401), BAND)) @ gains[:, own]
    signal = np.abs(taps / len(BAND)).max() ** 2
    return 10 * np.log10(signal / ((np.abs(gains) ** 2).mean(axis=0).sum() - signal + floor))


def quantised(covariance, bits, tone=None, count=2**18):
    """A uniform quantiser's gain for a Gaussian input, and the covariance of all else it gives.

    It is found by Monte Carlo. A `tone` beside the input is part of that rest.
    """
    tone = np.zeros(len(covariance)) if tone is None else tone
    if bits is None:
        return np.ones(len(tone)), np.outer(tone, tone.conj())
    values, vectors = np.linalg.eigh(covariance)
    white = np.random.default_rng(1).standard_normal((len(values), 2 * count)).view(complex)
    gaussian = (vectors * np.sqrt(np.maximum(values, 0))) @ white / np.sqrt(2)
    parts = (gaussian + np.outer(tone, np.exp(1j * np.arange(count)))).view(float)
    step = STEP[bits] * parts.std(axis=1, keepdims=True)
    levels = np.clip(np.floor(parts / step), -(2 ** (bits - 1)), 2 ** (bits - 1) - 1) + 0.5
    output = (levels * step).view(complex)
    gain = np.full(len(tone), 1 - BETA[bits])
    if tone.any():
        gain = np.vecdot(gaussian, output).real / np.vecdot(gaussian, gaussian).real
    rest = output - gain[:, None] * gaussian
    return gain, rest @ rest.conj().T / count
