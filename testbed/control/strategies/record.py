"""A distributed round as it is stored. What would take a cross-cell channel is None."""

from collections.abc import Sequence

from testbed.analysis.causes import GIVEN_WEIGHTS, spoilt_capture, too_few_symbols
from testbed.analysis.outcome import direction_record
from testbed.analysis.planning import Beams
from testbed.analysis.sinr import Reading
from testbed.bench.schema import Bench
from testbed.records.sealed import Record

NOTE = (
    "with the distributed method no samples and no cross-cell channel leave the nodes. So this "
    "run holds no pilots, captures, channel or prediction, and cannot be replayed."
)


def learnt_record(bench: Bench, beams: Beams, readings: Sequence[Reading], symbols: int) -> Record:
    record = direction_record(
        bench, beams, readings, symbols, lambda k: _cause(bench, beams, k, readings[k], symbols)
    )
    return {**record, "learning_steps": beams.steps}


def _cause(bench: Bench, beams: Beams, k: int, reading: Reading, symbols: int) -> str:
    """With the leading phrases of `causes.likely_cause`."""
    if cause := spoilt_capture(reading):
        return cause
    if beams.status == "given":
        return GIVEN_WEIGHTS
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
