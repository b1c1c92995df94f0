"""The checks that span several keys of a bench, including the safety rules for transmitting."""

import difflib
import math
from collections import Counter
from contextlib import suppress

from testbed._text import listed_names
from testbed.bench.schema import Bench, RadioSpec, Setup
from testbed.bench.units import Unit, claimed_units, units
from testbed.errors import InputError
from testbed.radio.ad936x.filters import read_filter
from testbed.radio.boards import GENERIC, board_names

ISM_BANDS_HZ = ((433.05e6, 434.79e6), (902e6, 928e6), (2400e6, 2500e6), (5725e6, 5875e6))
# A Gaussian signal's power exceeds its mean by this much about once in 10¹³ samples.
_CREST_DB = 15.0
_CORNER_DB = 3.0  # I and Q both at full scale, over a full-scale tone
_POWER_UP_HZ = 2.45e9  # the carrier at which a chip calibrates as it starts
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
    _check_sharing(bench)
    if bench.radios == "hardware":
        _check_unique("endpoint", [r.endpoint for r in bench.all_radios if r.endpoint])
    _check_signal(bench)
    _check_rates(bench)
    # A cabled bench could damage a receiver, and a radiating one could be out of band.
    if bench.rf.connection == "cabled":
        _check_attenuation(bench)
    elif not bench.rf.allow_outside_ism:
        _check_band(bench)


def is_legal_carrier(bench: Bench, carrier_hz: float) -> bool:
    """Return whether the bench would pass its checks at this carrier, with no warning.

    The checks cover every board's range and, if it radiates, the LO's leakage and the image.
    """
    for low, high in (radio.profile.carrier_hz for radio in bench.all_radios):
        # Only a carrier that is already outside a board's range shows that it is unlocked.
        if low <= bench.rf.carrier_hz <= high and not low <= carrier_hz <= high:
            return False
    rf = bench.rf.model_copy(update={"carrier_hz": carrier_hz})
    moved = bench.model_copy(update={"rf": rf})
    try:
        check_bench(moved)
    except InputError:
        return False
    return band_warning(moved) is None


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
    # A real radio is asked whether it has been unlocked, and refuses the carrier if not.
    unlocked_hz = board.unlocked_carrier_hz
    low, high = unlocked_hz if unlocked_hz and bench.radios == "hardware" else board.carrier_hz
    if not low <= bench.rf.carrier_hz <= high:
        wider = ', or set board = "pluto-ad9364"' if unlocked_hz not in (None, (low, high)) else ""
        raise InputError(
            f"rf.carrier_hz = {bench.rf.carrier_hz:g} is outside the range of {who}, "
            f"a {board.name}: give {low:g} to {high:g} Hz{wider}."
        )


def _check_unique(key: str, values: list[str]) -> None:
    for value, count in Counter(values).items():
        if count > 1:
            raise InputError(f'the {key} "{value}" is used {count} times. Give each its own.')


def _check_sharing(bench: Bench) -> None:
    owners = [radio.name for radio in bench.all_radios if radio.shares_radio_with is None]
    for radio in bench.all_radios:
        if radio.shares_radio_with not in (None, *owners):
            raise InputError(
                f'radio "{radio.name}": shares_radio_with = "{radio.shares_radio_with}" has to '
                f"name a radio without that key. Use one of: {', '.join(owners[:12])}."
            )
    for unit in claimed_units(bench.all_radios):
        first, names = unit.members[0], listed_names("radio", [m.name for m in unit.members])
        if not unit.is_shared and first.first_channel not in (None, 1):
            raise InputError(f"{names}: first_channel is for a board that is shared. Leave it out.")
        if not unit.is_shared or not (why := unit.conflict()):
            continue
        if any(member.shares_radio_with for member in unit.members):
            raise InputError(f"{names} cannot share one board: {why}. Correct that, or part them.")
        if bench.radios == "hardware":
            raise InputError(
                f'the uri "{first.uri}" is used {len(unit.members)} times, but {names} cannot '
                f"share one board: {why}. Give each its own."
            )


def _check_rates(bench: Bench) -> None:
    """Refuse a bandwidth or a length that a board cannot do, with the largest that all can."""
    rf, plan = bench.rf, bench.plan

    def widest_hz(radio: RadioSpec) -> float:
        """Return the highest symbol rate that a radio can carry, with the narrow IF plan."""
        board, oversampling = radio.profile, 3 if rf.oversampling == 4 else rf.oversampling
        return min(board.max_sample_rate_hz / oversampling, board.bandwidth_hz[1] / 2)

    for radio in sorted(bench.all_radios, key=widest_hz):
        board, who = radio.profile, f'radio "{radio.name}", a {radio.board}'
        if (
            plan.sample_rate_hz > board.max_sample_rate_hz
            or plan.bandwidth_hz > board.bandwidth_hz[1]
        ):
            raise InputError(
                f"rf.symbol_rate_hz (--bandwidth-hz) = {rf.symbol_rate_hz:g} is too wide for "
                f"{who}, which reaches {board.max_sample_rate_hz:g} samples/s through a "
                f"filter of {board.bandwidth_hz[1]:g} Hz. Give at most {widest_hz(radio):g}"
                + (", or lower rf.oversampling." if rf.oversampling > 4 else ".")
            )
        if plan.sample_rate_hz < board.min_sample_rate_hz:
            raise InputError(
                f"rf.symbol_rate_hz (--bandwidth-hz) = {rf.symbol_rate_hz:g} is too narrow for "
                f"{who}. Give at least {board.min_sample_rate_hz / plan.oversampling:g}, or raise "
                "rf.oversampling."
            )
    shortest = min((unit.whole for unit in units(bench)), key=lambda each: each.buffer_samples)
    most = plan.longest_period(shortest.buffer_samples)
    for key in ("symbols", "pilot_symbols"):
        if (asked := getattr(bench.experiment, key) or 0) > most:
            raise InputError(
                f'experiment.{key} = {asked} does not fit the buffer of radio "{shortest.name}", a '
                f"{shortest.board}. Give at most {most}."
            )
    if bench.experiment.method == "distributed" and plan.band.guarded:
        raise InputError(
            "the distributed method is narrowband, and needs a radio four times as wide as its "
            "signal. Leave --subcarriers out and lower --bandwidth-hz, or use another method."
        )
    if (bench.experiment.symbols or math.inf) < (least := 64 * bench.experiment.subcarriers):
        raise InputError(
            f"experiment.symbols = {bench.experiment.symbols} is too few for "
            f"{bench.experiment.subcarriers} subcarriers. Give at least {least}."
        )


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


def least_attenuation_db(bench: Bench) -> float:
    """Return the least loss that protects a receiver when every port peaks at once, in phase."""
    peaks_dbm = [peak for unit in units(bench) for peak in _port_peaks_dbm(bench, unit)]
    return 20 * math.log10(sum(10 ** (peak / 20) for peak in peaks_dbm)) - _damage_dbm(bench)


def _damage_dbm(bench: Bench) -> float:
    return min(radio.profile.rx_damage_dbm for radio in bench.all_radios)


def _port_peaks_dbm(bench: Bench, unit: Unit) -> list[float]:
    """Return the highest instantaneous power that each of a board's ports can send."""
    radio = unit.whole
    board = radio.profile
    full_dbm = board.tx_full_scale_dbm(bench.rf.carrier_hz)
    ceiling_dbm = max(map(bench.ceiling_dbm, unit.members))
    signal_dbm = min(ceiling_dbm + _CREST_DB, full_dbm + _CORNER_DB) + _filter_boost_db(radio)
    if board.name == GENERIC:
        return [signal_dbm] * radio.channels
    # The chip calibrates near full power as it starts, on every port and whatever the ceiling.
    own_dbm = max(full_dbm, board.tx_full_scale_dbm(_POWER_UP_HZ))
    unused = board.channels - radio.channels
    return [max(signal_dbm, own_dbm)] * radio.channels + [own_dbm] * unused


def _filter_boost_db(radio: RadioSpec) -> float:
    """Return the peak gain of a radio's transmit filter, or 0 if the filter only attenuates.

    The levels allow for that gain, but a node of bus revision 1 or another program does not.
    """
    with suppress(InputError):  # its node may be on another host, and will not start without it
        return max(read_filter(radio.filter).tx_peak_db, 0.0) if radio.filter else 0.0
    return 0.0


def _check_attenuation(bench: Bench) -> None:
    attenuation_db, least_db = bench.rf.attenuation_db, least_attenuation_db(bench)
    if attenuation_db is None:
        raise InputError(
            "rf.attenuation_db is required on a cabled bench. Give the least loss from any "
            f"transmit port to any receive port, which must be at least {math.ceil(least_db)} dB."
        )
    if attenuation_db < least_db:
        raise InputError(
            f"rf.attenuation_db = {attenuation_db:g} could destroy a receiver: with every "
            f"transmit port peaking together, as they may while the chips start, it would see "
            f"{least_db + _damage_dbm(bench) - attenuation_db:+.1f} dBm, and its damage level is "
            f"{_damage_dbm(bench):+g} dBm. Fit at least {math.ceil(least_db)} dB of attenuation."
        )


def _check_band(bench: Bench) -> None:
    """Refuse a radiating bench whose signal does not lie within an ISM band."""
    half_hz = bench.rf.symbol_rate_hz / 2
    low_hz, high_hz = bench.plan.centre_hz - half_hz, bench.plan.centre_hz + half_hz
    if not _is_in_ism_band(low_hz, high_hz):
        bands = ", ".join(f"{start / 1e6:g}-{end / 1e6:g}" for start, end in ISM_BANDS_HZ)
        raise InputError(
            f"rf.carrier_hz: the bench's signal would lie from {low_hz / 1e6:g} to "
            f"{high_hz / 1e6:g} MHz. That is not within an ISM band ({bands} MHz). Move it, use "
            "cables, or, with a licence or a shielded room, set rf.allow_outside_ism = true."
        )


def band_warning(setup: Setup) -> str | None:
    """Return a warning if a radiating bench's image or LO leakage falls outside its ISM band."""
    rf = setup.rf
    high_hz = setup.plan.centre_hz + rf.symbol_rate_hz / 2
    low_hz = 2 * rf.carrier_hz - high_hz  # the image is the signal mirrored about the LO
    if rf.connection == "cabled" or rf.allow_outside_ism or _is_in_ism_band(low_hz, high_hz):
        return None
    return (
        f"the signal lies within an ISM band, but its image and the LO's leakage reach down to "
        f"{low_hz / 1e6:g} MHz, outside that band. Raise rf.carrier_hz to keep them inside."
    )


def _is_in_ism_band(low_hz: float, high_hz: float) -> bool:
    return any(start <= low_hz and high_hz <= end for start, end in ISM_BANDS_HZ)
