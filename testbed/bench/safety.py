"""What a bench must say before anything may transmit."""

import math

from testbed.bench.schema import Bench, RadioSpec
from testbed.errors import InputError
from testbed.radio.boards import GENERIC

ISM_BANDS_HZ = ((433.05e6, 434.79e6), (902e6, 928e6), (2400e6, 2500e6), (5725e6, 5875e6))
# A Gaussian signal passes its mean by this much about once in 10¹³ samples.
_CREST_DB = 15.0
_CORNER_DB = 3.0  # I and Q both at full scale, over a full-scale tone
_POWER_UP_HZ = 2.45e9


def check_safety(bench: Bench) -> None:
    """Refuse a cabled bench that could damage a receiver, or a radiating one out of band."""
    if bench.rf.connection == "cabled":
        _check_attenuation(bench)
    elif not bench.rf.allow_outside_ism:
        _check_band(bench)


def least_attenuation_db(bench: Bench) -> float:
    """Return the loss that keeps a receiver whole when every port peaks at once, and in phase."""
    peaks_dbm = [peak for radio in bench.all_radios for peak in _port_peaks_dbm(bench, radio)]
    return 20 * math.log10(sum(10 ** (peak / 20) for peak in peaks_dbm)) - _damage_dbm(bench)


def _damage_dbm(bench: Bench) -> float:
    return min(radio.profile.rx_damage_dbm for radio in bench.all_radios)


def _port_peaks_dbm(bench: Bench, radio: RadioSpec) -> list[float]:
    board = radio.profile
    full_dbm = board.tx_full_scale_dbm(bench.rf.carrier_hz)
    signal_dbm = min(bench.ceiling_dbm(radio) + _CREST_DB, full_dbm + _CORNER_DB)
    if board.name == GENERIC:
        return [signal_dbm] * radio.channels
    # The chip calibrates near full power as it starts, on every port and whatever the ceiling.
    own_dbm = max(full_dbm, board.tx_full_scale_dbm(_POWER_UP_HZ))
    unused = board.channels - radio.channels
    return [max(signal_dbm, own_dbm)] * radio.channels + [own_dbm] * unused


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
    # From the LO, which leaks, to the signal's upper edge.
    low_hz, high_hz = bench.rf.carrier_hz, bench.plan.centre_hz + bench.rf.symbol_rate_hz / 2
    if not any(start <= low_hz and high_hz <= end for start, end in ISM_BANDS_HZ):
        bands = ", ".join(f"{start / 1e6:g}-{end / 1e6:g}" for start, end in ISM_BANDS_HZ)
        raise InputError(
            f"rf.carrier_hz: the bench would radiate from {low_hz / 1e6:g} to {high_hz / 1e6:g} "
            f"MHz, which is not within an ISM band ({bands} MHz). Move it, use cables, or, with "
            "a licence or a shielded room, set rf.allow_outside_ism = true."
        )
