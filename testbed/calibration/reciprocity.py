"""The ratios of each radio's transmit and receive chains, measured over the air."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from testbed._text import abridged
from testbed.analysis.reciprocity import Ratios, fit_ratios, to_polar
from testbed.calibration.links import borrowed_gains
from testbed.calibration.procedure import Finding, ProcedurePlan, rms_check, rounded
from testbed.control.reciprocity import exchange_pilots, nominal_ratios, ratio_at
from testbed.control.rig import Rig
from testbed.model.arrays import rms
from testbed.model.calibration import ReciprocityValues


def measure_reciprocity(rig: Rig, plan: ProcedurePlan) -> Iterator[Finding]:
    """Fit the ratios to pilots both ways, and check them on new pilots at other gains."""
    bench, nominal = rig.setup, nominal_ratios(rig)
    first = exchange_pilots(rig, "reciprocity", plan.symbols)
    fit = fit_ratios(bench, first, nominal)
    found = {}
    for name, level in rig.gains.items():
        polar = to_polar(fit.ratios[name] / nominal[name])
        found[name] = ReciprocityValues(
            rx_gain_db=level.rx_gain_db,
            tx_gain_db=level.tx_gain_db,
            gain_db=rounded(polar.gain_db),
            phase_deg=rounded(polar.phase_deg),
            gain_uncertainty_db=rounded(fit.gain_uncertainty_db[name]),
            phase_uncertainty_deg=rounded(fit.phase_uncertainty_deg[name]),
        )
    rig.say("Checking reciprocity")
    with rig.gains.borrowed():
        tables_reach = _move_gains(rig, round(plan["step_db"]), found) is not None
    with borrowed_gains(rig):
        moved = _move_gains(rig, round(plan["step_db"]), found) if tables_reach else None
        again = exchange_pilots(rig, "reciprocity-check", plan.symbols)
    again = again.over(bench, moved or fit.ratios)
    gain_db, phase_deg = again.errors()
    for index, radio in enumerate(bench.all_radios):
        user = index - len(bench.stations)
        links: Any = np.s_[index] if user < 0 else np.s_[..., user]
        if not first.weight[links].any():
            continue
        values, weight = found[radio.name], again.weight[links]
        what = "of a new downlink"
        checks = [rms_check(f"gain {what}", gain_db[links], plan["limit_db"], "dB", weight)]
        error_db = rms(values.gain_uncertainty_db)
        summary = f"{_per_antenna(values.gain_db, '+.2f')} ± {error_db:.2f} dB"
        if radio.channels > 1:
            limit_deg, error_deg = plan["limit_deg"], rms(values.phase_uncertainty_deg[1:])
            checks.append(rms_check(f"phase {what}", phase_deg[links], limit_deg, "°", weight))
            summary += f"; {_per_antenna(values.phase_deg, '.1f')} ± {error_deg:.1f}°"
        clear = weight >= weight.max() / 10
        check = {
            "gain_error_db": rounded(gain_db[links][clear]),
            "phase_error_deg": rounded(phase_deg[links][clear]),
        }
        yield Finding(
            radio.name, summary, tuple(checks), values.model_copy(update={"check": check})
        )


def _move_gains(rig: Rig, by_db: float, found: Mapping[str, ReciprocityValues]) -> Ratios | None:
    """Lower every receive gain and raise every pilot, so that the check tests the tables too.

    Return the ratios at the new gains, or None if the chains' tables do not reach them.
    """
    ratios = {}
    for name, values in found.items():
        rig.gains.set_pilot(name, rig.gains[name].pilot_dbm + by_db)
        rig.gains.reduce_rx_gain(name, by_db)
        if (ratio := ratio_at(rig.gains[name], values, rig.calibration)) is None:
            return None
        ratios[name] = ratio
    return ratios


def _per_antenna(values: Sequence[float], style: str) -> str:
    return abridged([format(value, style) for value in values], 4)
