"""What a replay may change: only what happens to the uplink after its samples were taken."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from testbed.analysis.planning import checked_array, unit_beams
from testbed.analysis.sinr import station_combiners
from testbed.bench.override import override
from testbed.bench.schema import Bench
from testbed.control.preparation import run_header
from testbed.dsp.chain import receive_streams
from testbed.errors import InputError
from testbed.model.arrays import Complex
from testbed.model.channel import Sounding
from testbed.model.results import RoundResult, RunHeader
from testbed.model.weights import Beams
from testbed.records.steps import Step
from testbed.solver.methods import MethodChoice, find_method
from testbed.solver.one_way import mmse_combiners, solve_direction

_NOT_KNOWN = ("predicted_db", "model_db", "measured_db", "interval_db", "split", "met", "cause")
_NOTE = (
    "this is a what-if on the uplink captures, at the powers that were sent. The downlink would "
    "need a new transmission: `testbed run BENCH --channel RUN` simulates one."
)


class WhatIf:
    """Other ADCs or other combiners, for the uplink's recorded captures."""

    def __init__(
        self, bench: Bench, bits: Any, quantizer: Any, method: MethodChoice | None, combiners: Any
    ) -> None:
        """Check the arguments of `replay` against the run's bench."""
        if method is not None and combiners is not None:
            raise InputError("give a method or your own combiners, not both.")
        if method == "distributed":
            raise InputError("the distributed method needs new transmissions: use `testbed run`.")
        if method is not None:
            find_method(method)
            if bench.experiment.method == "distributed":
                raise InputError(
                    "a method needs the links between cells, which a distributed run does not "
                    "sound. Give --combiners, or run that method."
                )
        if combiners is not None:
            combiners = unit_beams(checked_array(bench.topology, "combiners", combiners))
        self.bench = override(bench, bits=bits, quantizer=quantizer)  # with the new converters
        self._method = method
        self._own_combiners: Complex | None = combiners  # (antennas, all users)
        self._requantized = any(
            self.bench.converter(new) != bench.converter(old)
            for new, old in zip(self.bench.stations, bench.stations, strict=True)
        )
        self._recombined = method is not None or combiners is not None
        self.active = self._requantized or self._recombined  # whether it changes anything

    def header(self, recorded: RunHeader) -> RunHeader:
        """Return the run's header, with what is changed."""
        if not self.active:
            return recorded
        changed = run_header(self.bench, None).model_dump(include={"bits", "quantizer", "beta"})
        if self._recombined:
            changed["method"] = find_method(self._method).name if self._method else "own combiners"
        return recorded.model_copy(update={**changed, "what_if": True})

    def pilots(self, step: Step) -> Step:
        """Return an uplink pilot step as the new ADCs would have given it."""
        quantized = self._requantized and self.bench.experiment.sounding == "quantized"
        return self._receive_again(step, {}) if quantized else step

    def apply(self, sounding: Sounding, sent: Beams, step: Step) -> tuple[Beams, Step]:
        """Return the new uplink beams, and the measurement's step as they would have given it."""
        beams = replace(sent, vectors=self._combiners(sounding, sent), status="given", binding=())
        combiners = station_combiners(self.bench, beams.vectors, sounding.noise)
        return beams, self._receive_again(step, combiners)

    def without_downlink(self, result: RoundResult) -> RoundResult:
        """Take away all that would pass the downlink off as a result of the what-if."""
        unknown = dict.fromkeys(_NOT_KNOWN)
        users = [user.model_copy(update=unknown) for user in result.downlink.users]
        downlink = result.downlink.model_copy(update={"users": users})
        return result.model_copy(update={"downlink": downlink, "notes": [*result.notes, _NOTE]})

    def _combiners(self, sounding: Sounding, sent: Beams) -> Complex:
        if self._method is None:
            return sent.vectors if self._own_combiners is None else self._own_combiners
        H, topology, beta = sounding.H, self.bench.topology, self.bench.betas
        if self._method in ("optimal", "q-icomp"):
            return mmse_combiners(H, topology, sent.power_mw, beta)
        solved = solve_direction("uplink", H, topology, sent.target_db, beta, method=self._method)
        return solved.vectors

    def _receive_again(self, step: Step, combiners: Mapping[str, Complex]) -> Step:
        weights, captures = dict(step.weights), {}
        for name, capture in step.captures.items():
            converter = self.bench.converter(self.bench.radio(name))
            weights[name] = replace(
                weights[name], converter=converter, combiners=combiners.get(name)
            )
            assert capture.words is not None
            plan = self.bench.plan_of(name)
            streams = receive_streams(plan, weights[name], capture.words, step.period)
            captures[name] = replace(capture, streams=streams)
        return replace(step, weights=weights, captures=captures)
