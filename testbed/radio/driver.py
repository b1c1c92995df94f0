"""The Radio protocol on a real AD936x board, through pyadi-iio and libiio."""

import atexit
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from testbed.errors import RadioError
from testbed.model.devices import RadioInfo, RadioSettings
from testbed.radio import tuning
from testbed.radio.boards import Board
from testbed.radio.filters import read_filter
from testbed.radio.layout import Layout, check_identity, find_layout
from testbed.radio.limits import Limits
from testbed.radio.link import Attr, Link
from testbed.radio.protocol import Samples
from testbed.radio.receiver import Receiver
from testbed.radio.silence import power_down_steps, run_all, silencing_steps, tx_power_down

_COUNTS_PER_DAC_STEP = 16  # the DAC takes the top 12 of 16 bits


def mute_uri(name: str, uri: str, board: Board) -> None:
    """Silences a radio and its LO, whoever is using it, even if it turns out not to be `board`."""
    link = Link(name, uri)
    try:
        layout = find_layout(link)
        run_all([*silencing_steps(link, layout), *power_down_steps(link, layout)])
    finally:
        link.close()


class Ad936xRadio:
    """After a lost connection `mute` tries a new one, and `configure` starts afresh."""

    def __init__(
        self,
        *,
        name: str,
        uri: str,
        board: Board,
        channels: int,
        serial: str | None = None,
        filter: Path | None = None,
    ) -> None:
        self._limits = Limits(name, board, channels)
        self._uri, self._serial = uri, serial
        self._closed = False
        self._sdr: Any = None
        self._settings: RadioSettings | None = None
        self._connect()
        # This also keeps the garbage collector from freeing the context before its buffer.
        atexit.register(self.close)
        try:
            self._filter = read_filter(filter) if filter else None
        except BaseException:
            self.close()
            raise

    @property
    def info(self) -> RadioInfo:
        limits, layout = self._limits, self._layout
        return RadioInfo(limits.board.name, layout.serial, limits.channels, layout.firmware)

    @property
    def settings(self) -> RadioSettings:
        self._check_ready()
        assert self._settings is not None
        return self._settings

    def configure(self, carrier_hz: float, sample_rate_hz: float, bandwidth_hz: float) -> None:
        self._limits.check_state(closed=self._closed)
        self._limits.check_tuning(carrier_hz, sample_rate_hz, bandwidth_hz)
        tuning.check_filter(self._limits.name, self._filter, sample_rate_hz)
        with suppress(RadioError):
            self._link.read(self._calib_modes[0][0])  # finds out if the radio has been away
        if self._link.lost:
            self._disconnect()
            self._connect()
        self._silence()
        link, layout, first = self._link, self._layout, self._settings is None
        self._settings = None
        tuning.prepare(link, layout)
        changed = tuning.set_rate(
            link, layout, self._sdr, self._filter, round(sample_rate_hz), reload=first
        )
        if tuning.set_carrier(link, layout, round(carrier_hz), round(bandwidth_hz)) or changed:
            tuning.settle(link, layout)
        self._read_back()

    def set_rx_gain(self, gain_db: Sequence[float]) -> None:
        gains = self._limits.rx_gains(gain_db, self.settings.carrier_hz)
        self._set_gains(gains, output=False)
        self._read_back()

    def transmit(self, samples: Samples, gain_db: Sequence[float]) -> None:
        self._check_ready()
        gains = self._limits.tx_gains(gain_db)
        self._limits.check_waveform(samples)
        # Every channel is sent, since one that is left out would play the DDS.
        counts = np.zeros((self._layout.channels, samples.shape[1], 2), np.float32)
        counts[: len(samples)] = samples * _COUNTS_PER_DAC_STEP
        waves = counts.view(np.complex64)[..., 0]
        try:
            # The attenuator opens last: the old gain may be too much for the new waveform.
            self._silence()
            if not self._link.holds(tx_power_down(self._layout.phys[0]), 0):
                raise RadioError(
                    f"{self._link.label} was silenced from outside, as by `testbed mute`, and has "
                    "lost its phases. Start again."
                )
            with self._link.doing("loop a waveform"):
                self._sdr.tx(list(waves) if len(waves) > 1 else waves[0])
            self._set_gains(gains, output=True)
            self._read_back()
        except BaseException:
            with suppress(RadioError):
                self._silence()
            raise

    def capture(self, count: int) -> Samples:
        rate_hz = self.settings.sample_rate_hz
        self._limits.check_count(count)
        words = self._receiver.capture(int(count), rate_hz)
        return np.ascontiguousarray(words[: self._limits.channels])

    def mute(self) -> None:
        if self._closed:
            return
        try:
            self._silence()
        except RadioError:
            if not self._link.lost:
                raise
            self._disconnect()
            run_all([partial(mute_uri, self._limits.name, self._uri, self._limits.board)])

    def close(self) -> None:
        if self._closed:
            return
        atexit.unregister(self.close)
        try:
            run_all([self.mute, self._hand_back])
        finally:
            self._closed = True
            self._disconnect()

    def _connect(self) -> None:
        self._settings = None
        self._link = link = Link(self._limits.name, self._uri)
        try:
            self._layout = layout = find_layout(link)
            self._silence()
            check_identity(link.label, layout, self._limits.board, self._serial)
            modes = [Attr(phy, "calib_mode") for phy in layout.phys]
            self._calib_modes = [(mode, link.read(mode)) for mode in modes]
            self._receiver = Receiver(link, layout.adc, self._limits.streamed_channels)
            with link.doing("start pyadi-iio"):
                self._sdr = _open_pyadi(link.context, layout)
        except BaseException:
            self._disconnect()
            raise

    def _check_ready(self) -> None:
        self._limits.check_state(closed=self._closed, configured=self._settings is not None)

    def _read_back(self) -> None:
        self._settings = tuning.read_settings(self._link, self._layout, self._limits.channels)

    def _silence(self) -> None:
        run_all(silencing_steps(self._link, self._layout, self._drop_buffer))
        if self._settings:
            quietest = (self._limits.board.min_tx_gain_db,) * self._limits.channels
            self._settings = replace(self._settings, tx_gain_db=quietest)

    def _set_gains(self, gains: Sequence[float], *, output: bool) -> None:
        attrs = self._layout.per_channel("hardwaregain", output=output)
        for attr, gain in zip(attrs, gains, strict=False):
            self._link.ensure(attr, gain)

    def _hand_back(self) -> None:
        if not self._link.lost:
            restore = [partial(self._link.ensure, *mode) for mode in self._calib_modes]
            run_all([*power_down_steps(self._link, self._layout), *restore])

    def _drop_buffer(self) -> None:
        if self._sdr is not None:
            if self._link.lost and self._sdr._txbuf:
                self._sdr._txbuf.cancel()  # or closing it would wait for the radio
            self._sdr.tx_destroy_buffer()

    def _disconnect(self) -> None:
        self._drop_buffer()
        self._sdr = None
        self._link.close()


def _open_pyadi(context: Any, layout: Layout) -> Any:
    """On our own context, since pyadi-iio hides why a connection failed."""
    import adi

    if layout.chips > 1:
        sdr = adi.FMComms5.__new__(adi.FMComms5)
        sdr._ctx = context  # this class takes no context, but keeps one that it finds
        sdr.__init__()
    else:
        sdr = (adi.ad9361 if layout.channels > 1 else adi.ad9364)(context)
    sdr.tx_cyclic_buffer = True
    return sdr
