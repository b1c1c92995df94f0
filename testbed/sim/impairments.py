"""The sizes of the simulated faults."""

import tomllib
from dataclasses import dataclass
from pathlib import Path

from testbed.bench.schema import Simulation


@dataclass(frozen=True)
class Impairments:
    """The size of each fault, keyed as in [simulation.faults]. The defaults are a perfect radio."""

    crystal_ppm: float = 0.0
    crystal_drift_ppm_per_s: float = 0.0
    frequency_wander_hz: float = 0.0
    phase_noise_deg: float = 0.0
    chain_gain_db: float = 0.0
    chain_phase: bool = False
    rx_phase_steps: bool = False
    tx_phase_deg_per_db: float = 0.0
    noise_figure_rise: bool = False
    phase_scramble: bool = False
    dc_offset: bool = False
    lo_leakage: bool = False
    iq_imbalance: bool = False
    compression: bool = False
    delay_spread_ns: float = 0.0
    doppler_hz: float = 0.0
    moving_path_db: float | None = None
    moving_path_hz: float = 0.1
    interferer_db: float | None = None
    interferer_duty: float = 0.01
    wifi_beacon_db: float | None = None
    wifi_traffic_db: float | None = None
    wifi_traffic_duty: float = 0.1
    wifi_spread_db: float = 0.0
    spur_db: float | None = None
    drop_probability: float = 0.0
    transfer_time: bool = False


def impairments_of(simulation: Simulation) -> Impairments:
    """Return the preset that a bench names, overridden by the bench's own `faults`."""
    presets = tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))
    own = simulation.faults.model_dump(exclude_none=True)
    preset = presets[simulation.impairments]
    return Impairments(**(presets[preset.pop("extends", "none")] | preset | own))
