"""Arrays as users, files and nodes have them, and as the core has them.

In the core, users are one flat list and every array ends in an axis of subcarriers. Outside it,
users are listed by cell and padded with zeros, and a narrowband array has no such axis.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from testbed.bench.schema import Setup
from testbed.errors import InputError
from testbed.model.arrays import Complex, Real, harmonic_db
from testbed.model.network import Beams, ChannelState, Direction, Topology
from testbed.model.results import ChannelArrays, SolutionArrays
from testbed.solver.directions import antenna_power_mw, unit_beams
from testbed.solver.problem import Solution

_NARROWBAND_POINTS = 17  # the frequencies at which a narrowband response is stored


def with_subcarrier_axis(H: Complex) -> Complex:
    """Return a narrowband or wideband channel as (cells, antennas, all users, subcarriers)."""
    return np.asarray(H).reshape(*H.shape[:3], -1)


def outer_shape(values: NDArray[Any]) -> NDArray[Any]:
    """Return one of the core's arrays without its subcarrier axis, if it is narrowband."""
    return np.ascontiguousarray(values[..., 0]) if values.shape[-1] == 1 else values


def channel_arrays(setup: Setup, uplink: ChannelState, downlink: ChannelState) -> ChannelArrays:
    """Return both directions' channels as channel.npz holds them."""
    band, rate_hz = setup.plan.band, setup.rf.symbol_rate_hz
    frequency = band.frequencies
    if not band.wideband:
        frequency = np.linspace(-0.5, 0.5, _NARROWBAND_POINTS) * band.occupancy
    return ChannelArrays(
        H=outer_shape(uplink.H),
        H_downlink=outer_shape(downlink.H),
        H_uncertainty=outer_shape(uplink.H_uncertainty),
        H_downlink_uncertainty=outer_shape(downlink.H_uncertainty),
        response=uplink.response(frequency),
        response_downlink=downlink.response(frequency),
        subcarrier_hz=frequency * rate_hz,
        bandwidth_hz=np.array(rate_hz) if band.wideband else None,
    )


def solution_arrays(
    topology: Topology, uplink: Beams, downlink: Beams, subcarrier_hz: Real | None = None
) -> SolutionArrays:
    """Return both directions' powers and beams as solution.npz holds them."""
    return SolutionArrays(
        uplink_power=topology.by_cell(uplink.power_mw),
        downlink_power=topology.by_cell(downlink.power_mw),
        combiners=outer_shape(topology.by_cell(uplink.vectors, -2)),
        precoders=outer_shape(topology.by_cell(downlink.vectors, -2)),
        uplink_subcarrier_power=_if_wideband(topology, uplink.subcarrier_power_mw),
        downlink_subcarrier_power=_if_wideband(topology, downlink.subcarrier_power_mw),
        subcarrier_hz=subcarrier_hz,
    )


def as_solution(
    topology: Topology,
    beams: Mapping[Direction, Beams],
    sinr_db: Mapping[Direction, Real],
    beta: Real,
    method: str,
) -> Solution:
    """Join both directions' beams, and their SINRs of (users, subcarriers), into a `Solution`."""
    uplink, downlink = beams["uplink"], beams["downlink"]
    arrays = vars(solution_arrays(topology, uplink, downlink))
    status = downlink.status if uplink.status == "met" else uplink.status
    each_target_db = np.broadcast_to(uplink.target_db[:, None], sinr_db["uplink"].shape)
    return Solution(
        **{name: array for name, array in arrays.items() if name != "subcarrier_hz"},
        antenna_power=antenna_power_mw(topology, downlink.vectors, beta),
        target_db=topology.by_cell(uplink.target_db),
        uplink_sinr_db=topology.by_cell(harmonic_db(sinr_db["uplink"])),
        downlink_sinr_db=topology.by_cell(harmonic_db(sinr_db["downlink"])),
        beta=beta,
        method=method,
        steps=max(uplink.steps, downlink.steps),
        status=status if status == "met" or status == "diverged" else "missed",
        binding=uplink.binding + downlink.binding,
        antennas_per_cell=topology.antennas_per_cell,
        users_per_cell=topology.users_per_cell,
        subcarrier_target_db=_if_wideband(topology, each_target_db),
        uplink_subcarrier_sinr_db=_if_wideband(topology, sinr_db["uplink"]),
        downlink_subcarrier_sinr_db=_if_wideband(topology, sinr_db["downlink"]),
    )


def _if_wideband(topology: Topology, values: Real) -> Real | None:
    """Return (users, subcarriers) by cell, or None in narrowband, which has no such array."""
    return topology.by_cell(values, -2) if values.shape[1] > 1 else None


def beams_from(
    setup: Setup, weights: object, dac_betas: Real, target_db: Real
) -> dict[Direction, Beams]:
    """Check a researcher's own weights, or stored ones, and return each direction's beams.

    `weights` has the `uplink_power`, `combiners` and `precoders` of a `Solution`, and perhaps its
    `uplink_subcarrier_power` and `target_db`. Without the last, `target_db` holds.
    """
    topology, subcarriers = setup.topology, setup.plan.band.axis_length
    power = "uplink_subcarrier_power"
    if not subcarriers or getattr(weights, power, None) is None:
        power = "uplink_power"
    uplink_mw, combiners, precoders = (
        checked_array(topology, name, getattr(weights, name, None), subcarriers)
        for name in (power, "combiners", "precoders")
    )
    if np.any(uplink_mw.imag != 0) or np.any(uplink_mw.real < 0):
        raise InputError(f"{power} has a value that is negative or complex: give mW.")
    if power != "uplink_power" and (stated := getattr(weights, "uplink_power", None)) is not None:
        mean_mw = checked_array(topology, "uplink_power", stated)[:, 0]
        if not np.allclose(mean_mw, uplink_mw.mean(axis=1), rtol=1e-6, atol=0):
            raise InputError(f"uplink_power is not the mean of {power}. Change both, or drop one.")
    if hasattr(weights, "target_db"):
        target_db = checked_array(topology, "target_db", weights.target_db).real[:, 0]
    bussgang_gain = 1 - dac_betas[topology.serving_cell, None]
    downlink_mw = bussgang_gain * (np.abs(precoders) ** 2).sum(axis=0)
    return {
        "uplink": Beams("uplink", uplink_mw.real, unit_beams(combiners), target_db),
        "downlink": Beams("downlink", downlink_mw, precoders, target_db),
    }


def checked_array(
    topology: Topology, name: str, given: object, subcarriers: int | None = None
) -> Complex:
    """Return one of a `Solution`'s arrays, as a researcher gives it, as (…, users, subcarriers).

    In wideband, an array without the axis of `subcarriers` serves all of them.
    """
    used = topology.beam_mask if name in ("combiners", "precoders") else topology.user_mask
    try:
        values = np.array(() if given is None else given, complex)
    except (TypeError, ValueError):
        values = np.array(())
    if not values.size:
        raise InputError(f"the weights need `{name}`, an array of numbers shaped {used.shape}.")
    if subcarriers:
        if values.shape == used.shape:
            values = values[..., None].repeat(subcarriers, axis=-1)
        used = used[..., None].repeat(subcarriers, axis=-1)
    if values.shape != used.shape:
        raise InputError(f"{name} is shaped {values.shape}, but this bench needs {used.shape}.")
    if (bad := np.argwhere(~np.isfinite(values) & used)).size:
        raise InputError(f"{name} is not finite at {tuple(bad[0].tolist())}. Give finite numbers.")
    if name != "target_db" and (bad := np.argwhere((values != 0) & ~used)).size:
        raise InputError(
            f"{name} is not zero at {tuple(bad[0].tolist())}, where that cell has no such antenna "
            "or user. Pad the smaller cells with zeros."
        )
    return topology.flat(values if subcarriers else values[..., None], -2)
