"""A distributed round as it is stored. What would take a cross-cell channel is None."""

from collections.abc import Sequence

from testbed.bench.schema import Bench
from testbed.dsp.arrays import db
from testbed.experiment.causes import is_met, too_few_symbols
from testbed.experiment.outcome import Record
from testbed.experiment.planning import Beams, sender_power_mw
from testbed.experiment.reading import Reading

NOTE = (
    "with the distributed method no samples and no cross-cell channel leave the nodes. So this "
    "run holds no pilots, captures, channel or prediction, and cannot be replayed."
)


def direction_record(
    bench: Bench, beams: Beams, readings: Sequence[Reading], symbols: int
) -> Record:
    cells = [cell.name for cell in bench.cells for _ in cell.users]
    record = {
        "total_power_dbm": float(db(beams.power_mw.sum())),
        "solver_status": beams.status,
        "binding": list(beams.binding),
        "symbols": symbols,
        "learning_steps": beams.steps,
        "users": [
            {"name": user.name, "cell": cells[k], **_user(bench, beams, k, readings[k], symbols)}
            for k, user in enumerate(bench.users)
        ],
    }
    if beams.direction == "downlink":
        record["antenna_power_dbm"] = db(sender_power_mw(bench, beams)).tolist()
    return record


def _user(bench: Bench, beams: Beams, k: int, reading: Reading, symbols: int) -> Record:
    met = is_met(reading, float(beams.target_db[k]))
    return {
        "target_db": float(beams.target_db[k]),
        **dict.fromkeys(("predicted_db", "model_db", "split")),
        "measured_db": reading.sinr and reading.sinr.value_db,
        "interval_db": reading.sinr and list(reading.sinr.interval_db),
        "correction_db": 0.0,
        "power_dbm": float(db(beams.power_mw.flat[k])),
        "met": met,
        "cause": None if met else _cause(bench, beams, k, reading, symbols),
    }


def _cause(bench: Bench, beams: Beams, k: int, reading: Reading, symbols: int) -> str:
    """With the leading phrases of `causes.likely_cause`."""
    if reading.clipped:
        return f'clipping: radio "{reading.listener}" was overloaded, so nothing was measured'
    if reading.sinr and reading.sinr.burst:
        return f'interferer: radio "{reading.listener}" heard bursts from outside the bench'
    if beams.status == "given":
        return "weights: they do not reach the target with this channel and these converters"
    if beams.binding:
        full = ", ".join(beams.binding[:4])
        return f"power ceiling: {full} can send no more, and perhaps no power would do"
    if bench.experiment.ignore_quantization:
        return "quantisation: the steps were told to ignore it"
    if beams.status == "missed":
        return "method: its steps ended short of the target; lower it, or take more steps"
    if cause := too_few_symbols(reading, float(beams.target_db[k]), symbols):
        return cause
    return "drift: something has changed since the last step, or there were too few pilots"
