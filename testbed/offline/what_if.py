"""What a replay may change: only what happens to the uplink after its samples were taken."""

from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from testbed.analysis.channel import Sounding
from testbed.analysis.planning import Beams, Method, betas
from testbed.bench.override import override
from testbed.bench.schema import Bench
from testbed.control.given import checked_array
from testbed.control.measurement import whitened
from testbed.control.preparation import run_header
from testbed.dsp.chain import receive_streams
from testbed.errors import InputError
from testbed.model.arrays import Complex
from testbed.records.sealed import Record
from testbed.records.steps import Step
from testbed.solver.beams import best_beams
from testbed.solver.methods import find_method
from testbed.solver.model import Network, unit_norm
from testbed.solver.solve import solve

_NOTE = (
    "this is a what-if on the uplink captures, at the powers that were sent. The downlink would "
    "need a new transmission: `testbed run BENCH --channel RUN` simulates one."
)


@dataclass(frozen=True, eq=False)
class WhatIf:
    bench: Bench  # with the new converters
    requantized: bool
    method: Method | None
    combiners: Complex | None

    @classmethod
    def of(cls, bench: Bench, bits: Any, quantizer: Any, method: Any, combiners: Any) -> "WhatIf":
        if method is not None and combiners is not None:
            raise InputError("give a method or your own combiners, not both.")
        if method == "distributed":
            raise InputError("the distributed method needs new transmissions: use `testbed run`.")
        if method is not None:
            find_method(method)
        if combiners is not None:
            cells, users, antennas = bench.shape
            owner = SimpleNamespace(combiners=combiners)
            combiners = unit_norm(checked_array(owner, "combiners", (cells, antennas, users)))
        changed = override(bench, bits=bits, quantizer=quantizer)
        requantized = any(
            changed.converter(changed.radio(s.name)) != bench.converter(s) for s in bench.stations
        )
        return cls(changed, requantized, method, combiners)

    @property
    def active(self) -> bool:
        return self.requantized or self.method is not None or self.combiners is not None

    def header(self) -> Record:
        if not self.active:
            return {}
        new = run_header(self.bench, None)
        header = {key: new[key] for key in ("bits", "quantizer", "beta")} | {"what_if": True}
        if self.method is not None:
            header["method"] = find_method(self.method).name
        return header | ({} if self.combiners is None else {"method": "own combiners"})

    def pilots(self, step: Step) -> Step:
        quantized = self.requantized and self.bench.experiment.sounding == "quantized"
        return self._receive_again(step, {}) if quantized else step

    def apply(self, sounding: Sounding, sent: Beams, step: Step) -> tuple[Beams, Step]:
        beams = replace(sent, beams=self._combiners(sounding, sent), status="given", binding=())
        return beams, self._receive_again(step, whitened(self.bench, beams.beams, sounding.noise))

    def label(self, record: Record) -> Record:
        """Takes away all that would pass the downlink off as a result of the what-if."""
        if self.active:
            blank = (
                "predicted_db",
                "model_db",
                "measured_db",
                "interval_db",
                "split",
                "met",
                "cause",
            )
            for user in record["downlink"]["users"]:
                user |= dict.fromkeys(blank)
            record["notes"].append(_NOTE)
        return record

    def _combiners(self, sounding: Sounding, sent: Beams) -> Complex:
        if self.combiners is not None:
            return self.combiners
        if self.method is None:
            return sent.beams
        beta = betas(self.bench)
        if self.method in ("optimal", "q-icomp"):
            return best_beams(
                Network.of(sounding.H, beta), np.asarray(sent.power_mw, float).ravel()
            )
        return solve(sounding.H, sent.target_db, beta=beta, method=self.method).combiners

    def _receive_again(self, step: Step, combiners: dict[str, Complex]) -> Step:
        weights, captures = dict(step.weights), {}
        for station in self.bench.stations:
            name, capture = station.name, step.captures[station.name]
            converter = self.bench.converter(station)
            weights[name] = replace(
                weights[name], converter=converter, combiners=combiners.get(name)
            )
            assert capture.words is not None
            streams = receive_streams(self.bench.plan, weights[name], capture.words, step.period)
            captures[name] = replace(capture, streams=streams)
        return replace(step, weights=weights, captures=captures)
