"""The sizes of a bench's simulated faults, from the presets in impairments.toml."""

import tomllib
from pathlib import Path

from testbed.bench.schema import Impairments as Impairments
from testbed.bench.schema import Simulation


def impairments_of(simulation: Simulation) -> Impairments:
    """Return the preset that a bench names, overridden by the bench's own `faults`."""
    presets = tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))
    own = simulation.faults.model_dump(exclude_none=True)
    preset = presets[simulation.impairments]
    return Impairments(**(presets[preset.pop("extends", "none")] | preset | own))
