"""Each radio's crystal, against the first station that it has a chain of links to."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.sparse.csgraph import connected_components

from testbed.analysis.cfo import LinkCfo, offset_changes_ppm
from testbed.calibration.links import probe
from testbed.calibration.procedure import Finding, Plan, listed, rms_check
from testbed.control.rig import Rig
from testbed.model.calibration import OscillatorValues
from testbed.model.network import Direction


def measure_oscillators(rig: Rig, plan: Plan) -> Iterator[Finding]:
    """Measure the offsets from the stations' pilots, and check them on the users'."""
    names, repeats = list(rig.gains), int(plan["repeats"])
    passes = [_links(rig, f"oscillator-{n + 1}", "downlink", plan) for n in range(repeats)]
    rig.say("Checking the oscillator offsets")
    passes.append(_links(rig, "oscillator-check", "uplink", plan))
    # Only radios that are joined in every pass can be compared in every pass.
    groups = np.array([_groups(names, links) for links in passes]).T.tolist()
    first = [groups.index(group) for group in groups]
    held = np.array(list(rig.offsets_ppm.values()))
    seen = held + [[*offset_changes_ppm(rig.bench.plan, names, p).values()] for p in passes]
    *measured, again = seen - seen[:, first]
    # The scatter itself, not that of the mean: a crystal wanders, and does not average out.
    offset, scatter = np.mean(measured, axis=0), np.std(measured, axis=0, ddof=1)
    for k, name in enumerate(names):
        reference = names[first[k]]
        compared = [k] if first[k] != k else np.flatnonzero(np.equal(first, k))[1:]
        errors = (again - offset)[compared]
        yield Finding(
            name,
            f'{offset[k]:+.4f} ± {scatter[k]:.4f} ppm from "{reference}"'
            if reference != name
            else "the reference",
            (rms_check("offset from the users' pilots", errors, plan["limit_ppm"], "ppm"),),
            OscillatorValues(
                reference=reference,
                offset_ppm=listed(offset[k]),
                uncertainty_ppm=float(scatter[k]),
                check={"offset_ppm": listed(again[k])},
            ),
        )


def _links(rig: Rig, purpose: str, direction: Direction, plan: Plan) -> list[LinkCfo]:
    names = rig.bench.receivers(direction)
    return [
        link
        for sender in rig.bench.transmitters(direction)
        for link in probe(rig, purpose, sender, names, plan.symbols)[1].cfos
    ]


def _groups(names: Sequence[str], links: Sequence[LinkCfo]) -> list[int]:
    joined = np.zeros((len(names), len(names)))
    for link in links:
        joined[names.index(link.sender), names.index(link.receiver)] = 1
    return list(connected_components(joined, directed=False)[1])
