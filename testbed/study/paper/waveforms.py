"""The figure that the paper lacks: its model against SINR measured through real quantisers."""

from testbed.bench.load import load_bench
from testbed.bench.override import reshape
from testbed.errors import ConvergenceError, InfeasibleError, RadioError
from testbed.model.topology import DIRECTIONS, Topology
from testbed.records.sealed import Record
from testbed.sim.randomness import stream
from testbed.study.paper.scenario import QUANTIZER, TARGET_DB, WAVEFORM_SHAPE, Bits, Scope

_PER_USER = ("direction", "user", "model_db", "measured_db", "interval_low_db", "interval_high_db")


def waveform_rows(scope: Scope, network: str, bits: Bits, drop: int) -> list[Record]:
    """One whole run on faultless simulated radios, so that only the converters are at issue."""
    from testbed.control.session import run

    bench = load_bench("lab" if network == "lab" else "paper")
    if network != "lab":
        bench = reshape(bench, Topology.equal(*WAVEFORM_SHAPE), lift_ceiling=True)
    seed = int(stream(scope.seed, "waveforms", drop).integers(2**32))
    where = {"network": network, "bits": bits, "drop": drop, "seed": seed}
    settings: Record = {"bits": bits, "quantizer": QUANTIZER, "target_db": TARGET_DB, "seed": seed}
    try:
        result = run(bench, record=False, impairments="none", **settings)
    except (InfeasibleError, ConvergenceError, RadioError) as error:
        status = "infeasible" if isinstance(error, InfeasibleError) else "failed"
        return [{**where, "status": status, **dict.fromkeys(_PER_USER)}]
    rows = []
    for way in DIRECTIONS:
        for user in result[way]["users"]:
            interval_db = user["interval_db"] or (None, None)
            values = (way, user["name"], user["model_db"], user["measured_db"], *interval_db)
            status = "failed" if user["measured_db"] is None else "measured"
            rows.append({**where, "status": status, **dict(zip(_PER_USER, values, strict=True))})
    return rows
