"""Checks that span several keys of a bench."""

import difflib
from collections import Counter

from testbed.bench.safety import check_safety
from testbed.bench.schema import Bench, RadioSpec
from testbed.errors import InputError
from testbed.radio.boards import GENERIC, board_names

# The signal has to stay clear of the LO with two crystals 50 ppm apart, with some to spare.
_RATE_PER_CARRIER = 130e-6


def check_bench(bench: Bench) -> None:
    """Raise an `InputError` if keys contradict each other, a board or the safety rules."""
    for radio in bench.all_radios:
        _check_radio(bench, radio)
    for station in bench.stations:
        if bench.experiment.downlink != "sounded" and not station.shared_antennas:
            raise InputError(
                f'experiment.downlink = "{bench.experiment.downlink}" needs each station to send '
                f'and receive on the same antennas. If station "{station.name}" does, set its '
                '`shared_antennas = true`; if not, use downlink = "sounded".'
            )
    _check_unique("name", [radio.name for radio in bench.all_radios])
    _check_unique("cell name", [cell.name for cell in bench.cells])
    if bench.radios == "hardware":
        # Nodes on different hosts may well know their radios by the same address.
        _check_unique("uri", [r.uri for r in bench.all_radios if r.uri and not r.endpoint])
        _check_unique("endpoint", [r.endpoint for r in bench.all_radios if r.endpoint])
    _check_signal(bench)
    check_safety(bench)


def _check_radio(bench: Bench, radio: RadioSpec) -> None:
    who = f'radio "{radio.name}"'
    if radio.board not in board_names():
        close = difflib.get_close_matches(radio.board, board_names(), n=1)
        hint = f'Did you mean "{close[0]}"? ' if close else ""
        raise InputError(
            f'{who}: board = "{radio.board}" is unknown. {hint}'
            f"The boards are: {', '.join(board_names())}."
        )
    board = radio.profile
    if radio.channels > board.channels:
        raise InputError(
            f"{who}: antennas = {radio.channels}, but a {board.name} has {board.channels}. "
            "Lower it, or name a larger board; a Pluto in 2r2t mode is `pluto-2r2t`."
        )
    if radio.board == GENERIC and radio.channels == board.channels:
        raise InputError(f"{who}: a generic board needs `antennas`, below {board.channels}.")
    if radio.board == GENERIC and bench.radios != "simulated":
        raise InputError(f"{who}: the generic board exists only with `--radios simulated`.")
    if bench.radios == "hardware" and not (radio.uri or "").strip() and not radio.endpoint:
        raise InputError(
            f"{who} has no uri, and radios are never searched for. Give every radio its `uri` "
            "in a bench file (`testbed init` writes one), or use `--radios simulated`."
        )
    low, high = board.carrier_hz
    if not low <= bench.rf.carrier_hz <= high:
        raise InputError(
            f"rf.carrier_hz = {bench.rf.carrier_hz:g} is outside the range of {who}, "
            f"a {board.name}: give {low:g} to {high:g} Hz."
        )
    if bench.plan.sample_rate_hz > board.max_sample_rate_hz:
        raise InputError(
            f"rf.symbol_rate_hz × rf.oversampling is {bench.plan.sample_rate_hz:g} samples/s, but "
            f"{who} reaches {board.max_sample_rate_hz:g}. Lower either."
        )


def _check_unique(key: str, values: list[str]) -> None:
    for value, count in Counter(values).items():
        if count > 1:
            raise InputError(f'the {key} "{value}" is used {count} times. Give each its own.')


def _check_signal(bench: Bench) -> None:
    least_hz = _RATE_PER_CARRIER * bench.rf.carrier_hz
    if bench.rf.symbol_rate_hz < least_hz:
        raise InputError(
            f"rf.symbol_rate_hz = {bench.rf.symbol_rate_hz:g} is too low for this carrier: the "
            f"radios' offsets would put their LOs inside the signal. Use at least {least_hz:.0f}."
        )
    if bench.experiment.pilot_symbols < 16 * (antennas := max(bench.topology.antennas_per_cell)):
        raise InputError(
            f"experiment.pilot_symbols = {bench.experiment.pilot_symbols} is too few for "
            f"{antennas} antennas. Use at least 16 per antenna of the largest station."
        )
    if (bench.simulation.channel == "file") != (bench.simulation.channel_file is not None):
        raise InputError(
            'simulation.channel = "file" and simulation.channel_file go together: set both or '
            "neither."
        )
    if bench.simulation.channel == "hexagons" and len(bench.cells) > 19:
        raise InputError('simulation.channel = "hexagons" has at most 19 cells. Use fewer.')
