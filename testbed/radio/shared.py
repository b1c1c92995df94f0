"""One radio split between several nodes, each of which gets a `Radio` of some of its channels."""

import math
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace

import numpy as np

from testbed.dsp.chain import SignalPlan
from testbed.errors import Error, InputError, RadioError
from testbed.model.arrays import Words
from testbed.model.devices import FilterGain, RadioInfo, RadioSettings
from testbed.radio import protocol
from testbed.radio.boards import Board
from testbed.radio.protocol import ArgumentChecks, Radio

_MAX_REPEATS = 256  # how often the longest waveform may repeat in the buffer that all shares loop


@dataclass
class _Connection:
    """The open radio, and the waveform and gains that it plays for each share."""

    radio: Radio
    playing: dict["Share", tuple[Words, tuple[float, ...]]] = field(default_factory=dict)
    closed: bool = False


class SharedRadio:
    """A radio that is opened once, for all its shares. They take turns, from any threads."""

    def __init__(self, open_radio: Callable[[], Radio], board: Board) -> None:
        self.board, self.lock = board, threading.RLock()
        self._open_radio = open_radio
        self._connection: _Connection | None = None

    def connect(self) -> _Connection:
        """Return the connection, which is made anew after any share has closed it."""
        with self.lock:
            if self._connection is None or self._connection.closed:
                self._connection = _Connection(self._open_radio())
            return self._connection


class Share:
    """Some channels of a shared radio. Closing one share mutes and closes the whole radio.

    A share starts muted. A station and a user may have the same channel. Its transmitter then plays
    the latest waveform of either, and its receive gain is set anew before each share's captures.
    """

    def __init__(self, shared: SharedRadio, name: str, channels: range) -> None:
        self._shared, self._name, self._channels = shared, name, channels
        self._rows = slice(channels.start, channels.stop)
        self._checks = ArgumentChecks(name, shared.board, len(channels))
        self._connection = shared.connect()
        self._closed = False
        self._rx_gain_db: tuple[float, ...] | None = None
        self.retakes = 0

    @property
    def info(self) -> RadioInfo:
        """The whole radio's identity, with this share's number of channels."""
        return replace(self._connection.radio.info, channels=len(self._channels))

    @property
    def settings(self) -> RadioSettings:
        """The radio's settings as last read back, with the receive gains of this share."""
        with self._turn() as radio:
            held = radio.settings
            tx_gain_db = held.tx_gain_db[self._rows]
            if self not in self._connection.playing:
                tx_gain_db = (self._shared.board.min_tx_gain_db,) * len(self._channels)
        rx_gain_db = self._rx_gain_db or held.rx_gain_db[self._rows]
        return replace(held, rx_gain_db=rx_gain_db, tx_gain_db=tx_gain_db)

    @property
    def captured_s(self) -> float | None:
        """The time at which the latest capture began, if the radio has a clock of its own."""
        return protocol.captured_s_of(self._connection.radio)

    def configure(self, carrier_hz: float, sample_rate_hz: float, bandwidth_hz: float) -> None:
        """Mute and tune the whole radio."""
        self._checks.check_state(closed=self._closed)
        with self._shared.lock:
            self._connection, self._rx_gain_db = self._shared.connect(), None
            self._connection.playing.clear()
            self._connection.radio.configure(carrier_hz, sample_rate_hz, bandwidth_hz)

    def filter_gain(self, plan: SignalPlan) -> FilterGain:
        """Return the gains of the radio's filters, if it has any."""
        with self._turn() as radio:
            return protocol.filter_of(radio, plan)

    def calibrate_quadrature(self) -> None:
        """Mute the whole radio, and have it calibrate if it can."""
        with self._turn() as radio:
            self._connection.playing.clear()
            protocol.calibrate_if_able(radio)

    def set_rx_gain(self, gain_db: Sequence[float]) -> None:
        """Choose the gains of this share's captures, and read the radio back."""
        with self._turn() as radio:
            self._rx_gain_db = self._checks.rx_gains(gain_db, radio.settings.carrier_hz)
            radio.set_rx_gain(radio.settings.rx_gain_db)

    def transmit(self, samples: Words, gain_db: Sequence[float]) -> None:
        """Loop `samples` on this share's channels, beside whatever the others send."""
        gains = self._checks.tx_gains(gain_db)
        self._checks.check_waveform(samples)
        with self._turn():
            playing = self._connection.playing
            for share in [each for each in playing if set(each._channels) & set(self._channels)]:
                del playing[share]
            playing[self] = samples, gains
            self._play()

    def capture(self, count: int) -> Words:
        """Return `count` fresh samples of this share's channels, at its own gains."""
        with self._turn() as radio:
            gain_db = list(radio.settings.rx_gain_db)
            gain_db[self._rows] = self.settings.rx_gain_db
            if tuple(gain_db) != radio.settings.rx_gain_db:
                radio.set_rx_gain(gain_db)
            words = radio.capture(count)
            self.retakes = protocol.retakes_of(radio)
        return np.ascontiguousarray(words[self._rows])

    def mute(self) -> None:
        """Stop this share's waveform. With no other playing, that is a mute of the whole radio."""
        with self._shared.lock:
            connection = self._connection
            if connection.closed:
                return
            was_playing = connection.playing.pop(self, None) is not None
            if was_playing or not connection.playing:
                connection.radio.mute()
            if was_playing and connection.playing:
                # If this fails, the other shares read back as muted, and their nodes report that.
                with suppress(Error):
                    self._play()

    def close(self) -> None:
        """Mute and release the whole radio, so that no share outlives another's lease."""
        with self._shared.lock:
            self._closed = self._connection.closed = True
            self._connection.playing.clear()
            self._connection.radio.close()

    @contextmanager
    def _turn(self) -> Iterator[Radio]:
        self._checks.check_state(closed=self._closed)
        with self._shared.lock:
            if self._connection.closed:
                raise RadioError(
                    f'radio "{self._name}" was muted and released with the board that it shares. '
                    "Start again."
                )
            yield self._connection.radio

    def _play(self) -> None:
        """Loop all the shares' waveforms from one buffer. Any failure leaves the radio muted."""
        radio, playing = self._connection.radio, self._connection.playing
        try:
            lengths = [words.shape[1] for words, _ in playing.values()]
            if (length := math.lcm(*lengths)) > _MAX_REPEATS * max(lengths):
                raise InputError(
                    f'radio "{self._name}": waveforms of {lengths} samples cannot loop together on '
                    "one board. Give them the same period."
                )
            samples = np.zeros((radio.info.channels, length, 2), np.int16)
            gain_db = np.full(len(samples), self._shared.board.min_tx_gain_db)
            for share, (words, gains) in playing.items():
                samples[share._rows] = np.tile(words, (1, length // words.shape[1], 1))
                gain_db[share._rows] = gains
            radio.transmit(samples, gain_db.tolist())
        except BaseException:
            playing.clear()
            with suppress(Error):
                radio.mute()
            raise
