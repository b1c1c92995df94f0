"""A round's spectra, constellations and channel, cut down to what a live view draws."""

import numpy as np

from testbed.bench.schema import Setup
from testbed.model.arrays import Real, db, from_db
from testbed.model.events import DirectionSignals, SignalsEvent
from testbed.model.network import Direction, station_gains
from testbed.model.results import RoundArrays

_SPECTRUM_BINS, _CONSTELLATION_POINTS = 128, 300
_MOST_DRAWN = 8  # the most receivers' spectra, and the most users' constellations


def signals_event(round_number: int, setup: Setup, arrays: RoundArrays) -> SignalsEvent:
    """Return the event that shows a round."""
    return SignalsEvent(
        round=round_number,
        stations=[station.name for station in setup.stations],
        spectrum_hz=_binned(arrays.spectra.spectrum_hz).round().tolist() if arrays.spectra else [],
        uplink=_direction(setup, arrays, "uplink"),
        downlink=_direction(setup, arrays, "downlink"),
    )


def _direction(setup: Setup, arrays: RoundArrays, direction: Direction) -> DirectionSignals:
    up, users = direction == "uplink", [user.name for user in setup.users]
    spectra, constellations, gain_db = {}, {}, {}
    if arrays.spectra:
        rows = arrays.spectra.uplink_spectra_dbfs if up else arrays.spectra.downlink_spectra_dbfs
        for name, row in zip(setup.receivers(direction), rows[:_MOST_DRAWN], strict=False):
            spectra[name] = db(_binned(from_db(row))).round(1).tolist()
    if arrays.constellations:
        elements = arrays.constellations.of(direction)
        for name, row in zip(users, elements[:_MOST_DRAWN], strict=False):
            points = row[np.isfinite(row)][:_CONSTELLATION_POINTS].astype(complex).round(2)
            constellations[name] = points.real.tolist(), points.imag.tolist()
    if arrays.channel:
        gains = station_gains(arrays.channel.H if up else arrays.channel.H_downlink)
        for name, row in zip(users, gains.T, strict=True):
            gain_db[name] = [round(float(db(each)), 1) if each else None for each in row]
    return DirectionSignals(spectra_dbfs=spectra, constellations=constellations, gain_db=gain_db)


def _binned(values: Real) -> Real:
    return np.asarray(values.reshape(_SPECTRUM_BINS, -1).mean(axis=1))
