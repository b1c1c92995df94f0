"""The paper's scenario: hexagonal cells with path loss, shadowing and Rayleigh fading."""

import numpy as np

from testbed.model.arrays import Complex, Real, from_db
from testbed.model.network import Topology

_SPACING_M = 2000.0
_NEAREST_M = 100.0
_CARRIER_HZ = 2.4e9
_EXPONENT = 3.0
_SHADOWING_DB = 8.7
_NOISE_DBM = -174.0 + 70.0 + 5.0  # 10 MHz, and a noise figure of 5 dB
_NEIGHBOURS = np.exp(1j * np.pi / 3 * np.arange(6))


def draw_hexagons(topology: Topology, rng: np.random.Generator) -> Complex:
    """Draw one drop of up to 19 cells: H is `topology.channel_shape`, in SNR per mW."""
    second_ring = np.concatenate([_NEIGHBOURS + np.roll(_NEIGHBOURS, 1), 2 * _NEIGHBOURS])
    stations = _SPACING_M * np.concatenate([[0], _NEIGHBOURS, second_ring])[: topology.cells]
    places = np.array([station + _place(rng) for station in stations[topology.serving_cell]])
    distance_m = np.abs(stations[:, None] - places)
    loss_db = path_loss_db(distance_m) + rng.normal(0, _SHADOWING_DB, distance_m.shape)
    fading = rng.standard_normal((*topology.channel_shape, 2)).view(complex)[..., 0]
    fading[~topology.antenna_mask] = 0
    H: Complex = fading * np.sqrt(from_db(-loss_db - _NOISE_DBM) / 2)[:, None, :]
    return H


def path_loss_db(distance_m: Real) -> Real:
    """Return the path loss: free space to 100 m, and the third power of distance from there."""
    free_space_db = 20 * np.log10(4 * np.pi * _NEAREST_M * _CARRIER_HZ / 299_792_458)
    loss_db: Real = free_space_db + 10 * _EXPONENT * np.log10(distance_m / _NEAREST_M)
    return loss_db


def _place(rng: np.random.Generator) -> complex:
    """Draw a user's position from its station, uniformly over the cell beyond 100 m."""
    while True:
        place = complex(*rng.uniform(-_SPACING_M, _SPACING_M, 2) / np.sqrt(3))
        if abs(place) >= _NEAREST_M and (place * _NEIGHBOURS.conj()).real.max() <= _SPACING_M / 2:
            return place
