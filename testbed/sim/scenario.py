"""The channel that a bench's simulation models, for the solver to use without any radios."""

import numpy as np

from testbed.bench.schema import Bench
from testbed.model.arrays import Complex
from testbed.sim.frontend import thermal_noise_mw
from testbed.sim.hexagons import draw_hexagons
from testbed.sim.impairments import Impairments
from testbed.sim.propagation import draw_paths
from testbed.sim.randomness import stream


def modelled_channels(bench: Bench) -> tuple[Complex, Complex]:
    """The uplink and the downlink, each (cells, antennas, all users) in SNR per mW.

    They are what faultless radios would sound at full receive gain. What is computed from them
    is a model value, never a measurement.
    """
    cells, users, antennas = bench.shape
    if bench.simulation.channel == "hexagons":
        # The simulator's own drop, without the cost of a path for every pair of radios.
        H = draw_hexagons(cells, users, antennas, stream(bench.experiment.seed, "hexagons"))
        return H, H
    paths = draw_paths(bench, Impairments())
    pairs = [[(station.name, user.name) for user in bench.users] for station in bench.stations]
    uplink = [[paths[u, s].taps[:antennas, 0, 0] for s, u in row] for row in pairs]
    downlink = [[paths[s, u].taps[0, :antennas, 0] for s, u in row] for row in pairs]
    noise = np.sqrt(thermal_noise_mw(bench.rf.carrier_hz, bench.rf.symbol_rate_hz))
    return np.array(uplink, complex).mT / noise, np.array(downlink, complex).mT / noise
