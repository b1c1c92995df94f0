"""How large each simulated fault is."""

from dataclasses import dataclass, replace

from testbed.bench.schema import Simulation


@dataclass(frozen=True)
class Impairments:
    """The size of each fault, keyed as in [simulation.faults]. The defaults are a perfect radio."""

    crystal_ppm: float = 0.0
    crystal_drift_ppm_per_s: float = 0.0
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
    interferer_db: float | None = None
    interferer_duty: float = 0.01
    drop_probability: float = 0.0


TYPICAL = Impairments(
    crystal_ppm=25.0,
    crystal_drift_ppm_per_s=0.01,
    phase_noise_deg=0.37,
    chain_gain_db=1.0,
    chain_phase=True,
    rx_phase_steps=True,
    tx_phase_deg_per_db=0.3,
    noise_figure_rise=True,
    phase_scramble=True,
    dc_offset=True,
    lo_leakage=True,
    iq_imbalance=True,
    compression=True,
    delay_spread_ns=30.0,
)


def impairments_of(simulation: Simulation) -> Impairments:
    """Return the preset that a bench names, with its own `faults` on top."""
    preset = TYPICAL if simulation.impairments == "typical" else Impairments()
    return replace(preset, **simulation.faults.model_dump(exclude_none=True))
