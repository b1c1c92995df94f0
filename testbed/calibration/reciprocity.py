"""Measuring the chains' ratios over the air, and carrying them to other gains."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from testbed.analysis.reciprocity import Exchange, Ratios, fit_ratios, from_polar, polar
from testbed.calibration.findings import Finding, listed, rms, rms_check
from testbed.calibration.plans import Plan
from testbed.calibration.probing import borrowed_gains, probe_all
from testbed.calibration.tables import change
from testbed.control.gain_control import Levels
from testbed.control.rig import Rig
from testbed.model.arrays import Complex

Values = Mapping[tuple[str, str], Mapping[str, Any]]  # of valid records, by kind and radio
_OF = "of a new downlink"


def nominal_ratios(rig: Rig) -> Ratios:
    """Those of perfect chains, at the gains now held."""
    return {name: _nominal(level) for name, level in rig.levels.items()}


def _nominal(level: Levels) -> Complex:
    return np.asarray(10 ** (-(level.rx_gain_db + level.tx_offset_db) / 20) + 0j)


def carried_ratio(level: Levels, values: Values) -> Complex | None:
    """A recorded ratio at the gains now held, if the radio's tables reach that far."""
    name = level.radio.name
    stored = values["reciprocity", name]
    receive = change(values.get(("receive", name)), stored["rx_gain_db"], level.rx_gain_db)
    transmit = change(values.get(("transmit", name)), stored["tx_gain_db"], level.tx_gain_db)
    if receive is None or transmit is None:
        return None
    return from_polar(stored) * transmit / receive * _nominal(level)


def exchange(rig: Rig, purpose: str, period: int) -> Exchange:
    """Pilots both ways. Links of stations with separate antennas get no weight."""
    both = Exchange.of(*(probe_all(rig, purpose, way, period) for way in ("uplink", "downlink")))
    shared = np.array([station.shared_antennas for station in rig.bench.stations])
    return replace(both, weight=both.weight * shared[:, None, None])


def measure_reciprocity(rig: Rig, plan: Plan, tables: Values) -> Iterator[Finding]:
    bench, nominal = rig.bench, nominal_ratios(rig)
    first = exchange(rig, "reciprocity", plan.symbols)
    fit = fit_ratios(bench, first, nominal)
    found = {
        name: {
            "rx_gain_db": level.rx_gain_db,
            "tx_gain_db": level.tx_gain_db,
            **{k: listed(v) for k, v in polar(fit.ratios[name] / nominal[name]).items()},
            "gain_uncertainty_db": listed(fit.gain_uncertainty_db[name]),
            "phase_uncertainty_deg": listed(fit.phase_uncertainty_deg[name]),
        }
        for name, level in rig.levels.items()
    }
    rig.say("Checking reciprocity")
    values = {**tables, **{("reciprocity", name): entry for name, entry in found.items()}}
    with borrowed_gains(rig):
        carried = _move_gains(rig, round(plan["step_db"]), values) or fit.ratios
        again = exchange(rig, "reciprocity-check", plan.symbols).over(bench, carried)
    gain_db, phase_deg = again.errors()
    for index, radio in enumerate(bench.all_radios):
        user = index - len(bench.stations)
        links: Any = np.s_[index] if user < 0 else np.s_[..., user]
        if not first.weight[links].any():
            continue
        entry, weight = found[radio.name], again.weight[links]
        checks = [rms_check(f"gain {_OF}", gain_db[links], plan["limit_db"], "dB", weight)]
        summary = f"{', '.join(f'{v:+.2f}' for v in entry['gain_db'][:4])}"
        summary += f"{', …' * (radio.channels > 4)} ± {rms(entry['gain_uncertainty_db']):.2f} dB"
        if radio.channels > 1:
            checks.append(
                rms_check(f"phase {_OF}", phase_deg[links], plan["limit_deg"], "°", weight)
            )
            summary += f"; {', '.join(f'{v:.1f}' for v in entry['phase_deg'][:4])}"
            summary += f"{', …' * (radio.channels > 4)}"
            summary += f" ± {rms(entry['phase_uncertainty_deg'][1:]):.1f}°"
        clear = weight >= weight.max() / 10
        entry["check"] = {
            "gain_error_db": listed(gain_db[links][clear]),
            "phase_error_deg": listed(phase_deg[links][clear]),
        }
        yield Finding(radio.name, summary, tuple(checks), entry)


def _move_gains(rig: Rig, by_db: float, values: Values) -> Ratios | None:
    """Less gain and more power everywhere, so that the check tests the tables too, if it can."""
    moved = {name: replace(level) for name, level in rig.levels.items()}
    ratios = {}
    for name, level in moved.items():
        level.set_pilot(level.pilot_dbm + by_db)
        level.lower_rx_gain(by_db)
        if (ratio := carried_ratio(level, values)) is None:
            return None
        ratios[name] = ratio
    rig.levels.update(moved)
    return ratios
