"""The channel that a bench's simulation models, for the solver to use without any radios."""

from itertools import product

import numpy as np

from testbed.bench.schema import Bench
from testbed.model.arrays import Complex
from testbed.records.channels import read_channel_file
from testbed.sim.frontend import thermal_noise_mw
from testbed.sim.hexagons import draw_hexagons
from testbed.sim.impairments import Impairments
from testbed.sim.propagation import draw_paths
from testbed.sim.randomness import stream


def modelled_channels(bench: Bench) -> tuple[Complex, Complex]:
    """Return the uplink and the downlink, each `topology.channel_shape`, in SNR per mW.

    They are what faultless radios would sound at full receive gain. What is computed from them
    is a model value, never a measurement. A wideband file keeps its subcarriers.
    """
    if bench.simulation.channel == "hexagons":
        # This is the simulator's own drop, without the cost of a path for every pair of radios.
        H = draw_hexagons(bench.topology, stream(bench.experiment.seed, "hexagons"))
        return H, H
    file = bench.simulation.channel_file
    if file and (stored := read_channel_file(file).in_band_of(bench)).uplink.ndim > 3:
        return stored.uplink, stored.uplink if stored.downlink is None else stored.downlink
    paths = draw_paths(bench, Impairments())
    uplink, downlink = np.zeros((2, *bench.topology.channel_shape), complex)
    for (cell, station), (k, user) in product(enumerate(bench.stations), enumerate(bench.users)):
        used = slice(station.channels)
        uplink[cell, used, k] = paths[user.name, station.name].taps[used, 0, 0]
        downlink[cell, used, k] = paths[station.name, user.name].taps[0, used, 0]
    noise = np.sqrt(thermal_noise_mw(bench.rf.carrier_hz, bench.rf.symbol_rate_hz))
    return uplink / noise, downlink / noise
