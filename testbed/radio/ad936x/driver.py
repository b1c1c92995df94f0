"""The `Driver` and `Radio` protocols on an AD936x board, and the steps that silence one."""

import atexit
import re
import tomllib
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from itertools import zip_longest
from typing import Any

import numpy as np

from testbed._resources import shipped_folder
from testbed.dsp.chain import SignalPlan
from testbed.errors import InputError, RadioError
from testbed.model.arrays import Words
from testbed.model.devices import STANDARD_FILTER, FilterGain, RadioInfo, RadioSettings
from testbed.radio.ad936x import leftovers, tuning
from testbed.radio.ad936x.connection import Attr, Connection
from testbed.radio.ad936x.filters import Filter, read_filter
from testbed.radio.ad936x.identity import check_identity, nearest_board, stated_limits
from testbed.radio.ad936x.layout import DDS_CORES, Layout, find_layout, tx_power_down
from testbed.radio.ad936x.libiio import load_libiio
from testbed.radio.ad936x.receiver import Receiver
from testbed.radio.boards import Board
from testbed.radio.protocol import ArgumentChecks, Identity, Inspection, Library, RadioConfig

_Step = Callable[[], object]
_IIOD_PORT = 30431
_QUIETEST_DB = -89.75  # A mute uses the chip's own limit, so that it works with a wrong profile.


def open_radio(config: RadioConfig) -> "Ad936xRadio":
    """Connect to a radio, mute it, and check that it is the one described."""
    return Ad936xRadio(config)


def mute(config: RadioConfig) -> None:
    """Silence a radio and its LO, whoever is using it, even if it is not the board described."""
    with closing(Connection(config.name, config.uri)) as link:
        layout = find_layout(link)
        _run_all([*_silencing_steps(link, layout), *_power_down_steps(link, layout)])
        if not config.in_use:
            with suppress(RadioError):  # The radio is already silent, so the mute has succeeded.
                _restore_auto_calibration(link, layout)


def identify(name: str, uri: str) -> Identity:
    """Ask the radio at an address what it is, without changing it."""
    with closing(Connection(name, uri)) as link:
        layout = find_layout(link)
        if (board := nearest_board(link, layout)) is None:
            raise RadioError(
                f"{link.label} is {layout}, which no profile describes. Write one: "
                "docs/boards.md lists a profile's keys."
            )
        limits = stated_limits(link, board)
        return Identity(uri, limits, layout.model, layout.serial, _unit_identifier(link, layout))


def inspect(config: RadioConfig, sample_rate_hz: float) -> Inspection:
    """Read a radio without changing it. Raise if it or its filter is not what the bench needs."""
    with closing(Connection(config.name, config.uri)) as link:
        layout = find_layout(link)
        _checks_for(link, layout, config)
        if config.filter:
            tuning.check_filter(config.name, read_filter(config.filter), sample_rate_hz)
        trims = [trim for phy in layout.phys if (trim := leftovers.read_trim(link, phy))]
        if problem := next((trim.problem for trim in trims if trim.problem), None):
            raise RadioError(f"{link.label} {problem}")
        state = link.read(Attr(layout.phys[0], "ensm_mode"))
        lo_on = not all(link.number(tx_power_down(phy)) for phy in layout.phys)
        loudest_db = max(map(link.number, layout.per_channel("hardwaregain", output=True)))
        may_transmit = lo_on and loudest_db > config.board.min_tx_gain_db and state != "sleep"
        return Inspection(
            RadioInfo(config.board.name, layout.serial, layout.channels, layout.firmware),
            f"{layout.channels}r{layout.channels}t {state}",
            may_transmit,
            tones=may_transmit and any(map(link.number, layout.per_tone("scale"))),
            notes=tuple(
                f"{trim.leftover}. Tuning the radio resets it." for trim in trims if trim.leftover
            ),
            unit=_unit_identifier(link, layout),
        )


def check_libraries(*, needed: bool) -> list[Library]:
    """Return pyadi-iio, libiio's binding and libiio, whose absence matters only if `needed`."""
    packages = [Library.of_package(name) for name in ("pyadi-iio", "pylibiio")]
    try:
        major, minor, _ = load_libiio().version
    except RadioError as error:
        return [*packages, Library("libiio", None, str(error) if needed else None)]
    return [*packages, Library("libiio", f"{major}.{minor}")]


def boot_variables(board: Board, *, external_clock: bool) -> dict[str, str] | None:
    """Return a Pluto's U-Boot variables, or None for other boards, which start from an SD card."""
    if board.family != "pluto":
        return None
    path = shipped_folder("firmware_configs") / "pluto" / "environment.toml"
    tables = tomllib.loads(path.read_text(encoding="utf-8"))
    if board.name not in tables["board"]:
        raise InputError(f"{path} has no boot variables for this board. Add [board.{board.name}].")
    clock = "external" if external_clock else "internal"
    return {**tables["board"][board.name], **tables["clock"][clock]}


class Ad936xRadio:
    """An open AD936x board. After a lost connection, `mute` and `configure` make a new one."""

    def __init__(self, config: RadioConfig) -> None:
        self._config = config
        self._closed = False
        self._sdr: Any = None
        self._settings: RadioSettings | None = None
        self._loaded_filter: Filter | None = None
        self._connect()
        # This also keeps the garbage collector from freeing the context before its buffer.
        atexit.register(self.close)
        try:
            self._filter = read_filter(config.filter) if config.filter else None
        except BaseException:
            self.close()
            raise

    @property
    def info(self) -> RadioInfo:
        """The radio's identity, as read on connecting."""
        config, layout = self._config, self._layout
        return RadioInfo(config.board.name, layout.serial, config.channels, layout.firmware)

    @property
    def settings(self) -> RadioSettings:
        """The settings as last read back from the chip."""
        self._check_ready()
        assert self._settings is not None
        return self._settings

    @property
    def retakes(self) -> int:
        """The number of broken transfers that the latest capture discarded."""
        return self._receiver.retakes

    def configure(self, carrier_hz: float, sample_rate_hz: float, bandwidth_hz: float) -> None:
        """Mute, undo other programs' settings, and tune. Only what differs is written."""
        self._checks.check_state(closed=self._closed)
        self._checks.check_tuning(carrier_hz, sample_rate_hz, bandwidth_hz)
        tuning.check_filter(self._config.name, self._filter, sample_rate_hz)
        with suppress(RadioError):
            self._chip_state()  # A failed read marks the link as lost.
        if self._link.lost:
            self._disconnect()
            self._connect()
        self._silence()
        link, layout = self._link, self._layout
        first = self._settings is None
        self._settings = None
        moved = leftovers.reset(link, layout, first=first)
        loaded = tuning.set_rate(
            link, layout, self._sdr, self._filter, round(sample_rate_hz), reload=first
        )
        self._loaded_filter = loaded or self._loaded_filter
        moved |= tuning.set_carrier(link, layout, round(carrier_hz), round(bandwidth_hz))
        if moved or loaded:
            tuning.settle(link, layout)
        self._read_back()

    def filter_gain(self, plan: SignalPlan) -> FilterGain:
        """Return the gains of the FIR filter that `configure` loaded, where the signal sits."""
        self._check_ready()
        assert self._loaded_filter is not None
        gain = self._loaded_filter.gain(plan, f'radio "{self._config.name}": its filter')
        return gain if self._filter else replace(gain, name=STANDARD_FILTER)

    def calibrate_quadrature(self) -> None:
        """Mute, then null the leakage and the image at this tuning. The chip sends a burst."""
        self._check_ready()
        self._silence()
        tuning.calibrate_quadrature(self._link, self._layout)

    def set_rx_gain(self, gain_db: Sequence[float]) -> None:
        """Set each channel's manual gain, and read all settings back."""
        gains = self._checks.rx_gains(gain_db, self.settings.carrier_hz)
        attrs = self._layout.per_channel("hardwaregain", output=False)
        for attr, gain in zip(attrs, gains, strict=False):
            self._link.ensure(attr, gain)
        self._read_back()

    def transmit(self, samples: Words, gain_db: Sequence[float]) -> None:
        """Loop `samples` from a cyclic buffer. Any failure leaves the radio muted."""
        self._check_ready()
        gains = self._checks.tx_gains(gain_db)
        self._checks.check_waveform(samples)
        dac_step = 2 ** (16 - self._config.board.word_bits)  # the DAC takes the top of 16 bits
        # Every channel is sent, since one that is left out would play the DDS.
        counts = np.zeros((self._layout.channels, samples.shape[1], 2), np.float32)
        counts[: len(samples)] = samples * dac_step
        waves = counts.view(np.complex64)[..., 0]
        try:
            lo_off = self._link.number(tx_power_down(self._layout.phys[0]))
            if lo_off or self._chip_state() != "fdd":
                raise RadioError(
                    f"{self._link.label} was silenced from outside, as by `testbed mute`, and has "
                    "lost its phases. Start again."
                )
            # The attenuator opens last: the old gain may be too much for the new waveform.
            self._attenuate([_QUIETEST_DB] * self._layout.channels)
            self._drop_buffer()
            with self._link.doing("loop a waveform"):
                self._sdr.tx(list(waves) if len(waves) > 1 else waves[0])
            self._attenuate(gains)
        except BaseException:
            with suppress(RadioError):
                self._silence()
            raise

    def capture(self, count: int) -> Words:
        """Return `count` fresh, contiguous samples of the channels in use."""
        rate_hz = self.settings.sample_rate_hz
        self._checks.check_count(count)
        words = self._receiver.capture(int(count), rate_hz)
        return np.ascontiguousarray(words[: self._config.channels])

    def mute(self) -> None:
        """Stop transmitting. If the connection is lost, power the LO down over a new one."""
        if self._closed:
            return
        try:
            self._silence()
        except RadioError:
            if not self._link.lost:
                raise
            self._disconnect()
            _run_all([partial(mute, self._config)])

    def close(self) -> None:
        """Mute, power the transmit LO down, let the chip calibrate again, and disconnect."""
        if self._closed:
            return
        atexit.unregister(self.close)
        try:
            _run_all([self.mute, self._restore])
        finally:
            self._closed = True
            self._disconnect()

    def _connect(self) -> None:
        self._settings = None
        self._link = link = Connection(self._config.name, self._config.uri)
        try:
            self._layout = layout = find_layout(link)
            self._silence()
            self._checks = _checks_for(link, layout, self._config)
            self._receiver = Receiver(link, layout.adc, self._config.channels)
            with link.doing("start pyadi-iio"):
                self._sdr = _open_pyadi(link.context, layout)
        except BaseException:
            self._disconnect()
            raise

    def _check_ready(self) -> None:
        self._checks.check_state(closed=self._closed, configured=self._settings is not None)

    def _chip_state(self) -> str:
        return self._link.read(Attr(self._layout.phys[0], "ensm_mode"))

    def _read_back(self) -> None:
        self._settings = tuning.read_settings(self._link, self._layout, self._config.channels)

    def _silence(self) -> None:
        _run_all(_silencing_steps(self._link, self._layout, self._drop_buffer))
        if self._settings:
            quietest = (self._config.board.min_tx_gain_db,) * self._config.channels
            self._settings = replace(self._settings, tx_gain_db=quietest)

    def _attenuate(self, gains: Sequence[float]) -> None:
        """Set the first channels' transmit gains, and read each back."""
        attrs, held = self._layout.per_channel("hardwaregain", output=True), self.settings
        for attr, gain, was in zip_longest(attrs[: len(gains)], gains, held.tx_gain_db):
            if was is not None and was != gain:  # A known change needs no read before the write.
                self._link.write(attr, gain)
            self._link.ensure(attr, gain)
        self._settings = replace(held, tx_gain_db=tuple(gains[: self._config.channels]))

    def _restore(self) -> None:
        if not self._link.lost:
            restore_calibration = partial(_restore_auto_calibration, self._link, self._layout)
            _run_all([*_power_down_steps(self._link, self._layout), restore_calibration])

    def _drop_buffer(self) -> None:
        if self._sdr is not None:
            if self._link.lost and self._sdr._txbuf:
                self._sdr._txbuf.cancel()  # Otherwise closing it would wait for the radio.
            self._sdr.tx_destroy_buffer()

    def _disconnect(self) -> None:
        self._drop_buffer()
        self._sdr = None
        self._link.close()


def _checks_for(link: Connection, layout: Layout, config: RadioConfig) -> ArgumentChecks:
    """Return argument checks with the radio's own limits. Raise if it does not suit the bench."""
    check_identity(link, layout, config.board, config.serial)
    checks = ArgumentChecks(config.name, stated_limits(link, config.board), config.channels)
    if plan := config.plan:
        checks.check_tuning(plan.carrier_hz, plan.sample_rate_hz, plan.bandwidth_hz)
    return checks


def _unit_identifier(link: Connection, layout: Layout) -> str:
    """Return the serial, or else the IP address and port, which any spelling of a URI leads to."""
    if layout.serial:
        return f"serial {layout.serial.lower()}"
    port = found[1] if (found := re.fullmatch(r"ip:[^:]+:(\d+)", link.uri)) else _IIOD_PORT
    host = link.context.attrs.get("ip,ip-addr")
    return f"address {host}:{port}" if host else ""


def _restore_auto_calibration(link: Connection, layout: Layout) -> None:
    """Restore the power-up calibration mode. The mode found on opening may be a killed run's."""
    for phy in layout.phys:
        link.ensure(Attr(phy, "calib_mode"), "auto")


def _open_pyadi(context: Any, layout: Layout) -> Any:
    """Open pyadi-iio on our context, since its own way to connect hides the cause of a failure."""
    import adi

    if layout.chips > 1:
        sdr = adi.FMComms5.__new__(adi.FMComms5)
        sdr._ctx = context  # this class takes no context, but keeps one that it finds
        sdr.__init__()
    else:
        sdr = (adi.ad9361 if layout.channels > 1 else adi.ad9364)(context)
    sdr.tx_cyclic_buffer = True
    return sdr


def _silencing_steps(
    link: Connection, layout: Layout, drop_buffer: _Step | None = None
) -> list[_Step]:
    """Return the steps of a mute. The order matters: when a buffer closes, the DDS takes over."""
    gains = layout.per_channel("hardwaregain", output=True)
    steps: list[_Step] = [partial(leftovers.wake, link, phy) for phy in layout.phys]
    steps += [partial(link.ensure, gain, _QUIETEST_DB) for gain in gains]
    steps += [partial(link.ensure, scale, 0) for scale in layout.per_tone("scale")]
    if drop_buffer:
        steps.append(drop_buffer)
    for core in DDS_CORES[: layout.chips]:
        # This reads 0 during a buffer too, but only a write switches the DACs to zeros.
        source = Attr(core, "raw", "output", "altvoltage0")
        steps += [partial(link.write, source, 0), partial(link.verify, source, 0)]
    return steps


def _power_down_steps(link: Connection, layout: Layout) -> list[_Step]:
    """Return the steps that stop the LO's leakage too, at the cost of the transmitter's phase."""
    return [partial(link.ensure, tx_power_down(phy), 1) for phy in layout.phys]


def _run_all(steps: Iterable[_Step]) -> None:
    """Run every step, even if some fail, and only then raise.

    Ctrl-C also waits until the end, and the step that it interrupted is tried once more.
    """
    failures: list[BaseException] = []
    for step in steps:
        for _ in range(2):
            try:
                step()
            except Exception as error:
                failures.append(error)
            except BaseException as interruption:
                failures.insert(0, interruption)
                continue
            break
    if failures and isinstance(failures[0], Exception):
        raise RadioError(
            f"{failures[0]} It may still be transmitting: run `testbed mute`, or switch it off."
        ) from failures[0]
    if failures:
        raise failures[0]
