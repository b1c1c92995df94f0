"""A bench's emulated boards, which share one air and one lock."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from testbed.bench.schema import Bench
from testbed.errors import InputError
from testbed.radio.boards import GENERIC
from testbed.sim.air import Air
from testbed.sim.iiod.board import EmulatedBoard
from testbed.sim.randomness import stream


class Emulator:
    def __init__(self, bench: Bench) -> None:
        for radio in bench.all_radios:
            if radio.board == GENERIC:
                raise InputError(
                    f'radio "{radio.name}": the generic board has no real counterpart to emulate. '
                    "Name a real board, or use `--radios simulated`."
                )
        self.air = Air(bench.model_copy(update={"radios": "emulated"}))
        # The receive cores drop the samples themselves, so that they can raise their flag.
        drops = self.air.faults.drop_probability
        self.air.faults = replace(self.air.faults, drop_probability=0.0)
        self.boards = {
            name: EmulatedBoard(
                self.air, name, drops, stream(bench.experiment.seed, "drops", name), self._overhear
            )
            for name in self.air.radios
        }
        self._lock = threading.Lock()

    @contextmanager
    def looking(self) -> Iterator[None]:
        """For a request that changes nothing on the air."""
        with self._lock:
            for board in self.boards.values():
                if board.dac.run_dry():
                    self._apply(board)
            yield

    @contextmanager
    def changing(self, board: EmulatedBoard) -> Iterator[None]:
        with self.looking():
            for other in self.boards.values():
                other.adc.pause()
            yield
            self._apply(board)

    def _apply(self, board: EmulatedBoard) -> None:
        board.apply()
        for other in self.boards.values():
            other.forget_levels()

    def _overhear(self) -> None:
        for board in self.boards.values():
            board.adc.overhear()
