"""Each radio's crystal offset, against the first station to which a chain of links joins it."""

from collections.abc import Iterator

import numpy as np

from testbed.analysis.cfo import LinkCfo, connected_groups, offset_changes_ppm
from testbed.calibration.links import probe
from testbed.calibration.procedure import Finding, ProcedurePlan, rms_check, rounded
from testbed.control.rig import Rig
from testbed.model.calibration import OscillatorValues
from testbed.model.network import Direction


def measure_oscillators(rig: Rig, plan: ProcedurePlan) -> Iterator[Finding]:
    """Measure the offsets from the stations' pilots, and check them on the users'."""
    names, repeats = list(rig.gains), int(plan["repeats"])
    passes = [_link_offsets(rig, f"oscillator-{n + 1}", "downlink", plan) for n in range(repeats)]
    rig.say("Checking the oscillator offsets")
    passes.append(_link_offsets(rig, "oscillator-check", "uplink", plan))
    # Only radios that are joined in every pass can be compared in every pass.
    groups = [group for links in passes for group in connected_groups(names, links)]
    memberships = [[name in group for group in groups] for name in names]
    references = [memberships.index(each) for each in memberships]
    held = np.array(list(rig.offsets_ppm.values()))
    seen = held + [[*offset_changes_ppm(rig.setup.plan, names, p).values()] for p in passes]
    *measured, again = seen - seen[:, references]
    # A crystal's wander does not average out, so the uncertainty is the scatter of single passes.
    offset, scatter = np.mean(measured, axis=0), np.std(measured, axis=0, ddof=1)
    for k, name in enumerate(names):
        reference = names[references[k]]
        summary = f'{offset[k]:+.4f} ± {scatter[k]:.4f} ppm from "{reference}"'
        errors = again[k] - offset[k]
        if reference == name:  # A reference is checked by the radios that refer to it.
            summary = "the reference"
            errors = (again - offset)[np.equal(references, k)][1:]
        yield Finding(
            name,
            summary,
            (rms_check("offset from the users' pilots", errors, plan["limit_ppm"], "ppm"),),
            OscillatorValues(
                reference=reference,
                offset_ppm=rounded(offset[k]),
                uncertainty_ppm=float(scatter[k]),
                check={"offset_ppm": rounded(again[k])},
            ),
        )


def _link_offsets(
    rig: Rig, purpose: str, direction: Direction, plan: ProcedurePlan
) -> list[LinkCfo]:
    names = rig.setup.receivers(direction)
    return [
        link
        for sender in rig.setup.transmitters(direction)
        for link in probe(rig, purpose, sender, names, plan.symbols)[1].cfos
    ]
