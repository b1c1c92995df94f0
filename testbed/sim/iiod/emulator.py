"""A bench's emulated boards: their IIO devices, wired to transceivers on one simulated air."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, partial

import numpy as np
from scipy import fft

from testbed.bench.schema import Bench
from testbed.bench.units import units
from testbed.dsp.chain import level_dbfs
from testbed.errors import InputError
from testbed.model.arrays import Complex, Words, from_words, phasor, to_words
from testbed.radio.ad936x.layout import PHYS
from testbed.radio.boards import GENERIC
from testbed.radio.registry import AD936X
from testbed.sim.air import Air
from testbed.sim.iiod.attributes import context_xml, whole, within
from testbed.sim.iiod.fir import MEMORY, filter_loop, filter_stream
from testbed.sim.iiod.fpga import Adc, Block, Dac, fpga_devices
from testbed.sim.iiod.phy import Phy, RfPort, phy_device
from testbed.sim.randomness import stream
from testbed.sim.transceiver import DdsTone

_AGC_TARGET_DBFS, _AGC_WINDOW_DB, _AGC_STEPS = -13.0, 2.0, 10
_PROBE_SAMPLES = 4096
_SYNC_SEQUENCE = [(chip, step) for step in range(6) for chip in (1, 0)]
_BURST_AMPLITUDE = 0.7
_UNCALIBRATED = 10 ** (-30 / 20)  # leakage over full scale, and the image over the signal
_UNWIRED = 10 ** (-40 / 20)  # the gain of an input that has no connector


class Emulator:
    """The emulated boards of one bench, which share one air and one lock."""

    def __init__(self, bench: Bench) -> None:
        for radio in bench.all_radios:
            if radio.board == GENERIC:
                raise InputError(
                    f'radio "{radio.name}": the generic board has no real counterpart to emulate. '
                    "Name a real board, or use `--radios simulated`."
                )
            if radio.profile.driver != AD936X:
                raise InputError(
                    f'radio "{radio.name}": a {radio.board} needs the driver '
                    f'"{radio.profile.driver}", and only AD936x boards can be emulated. '
                    "Use `--radios simulated`."
                )
        self.air = Air(bench.model_copy(update={"radios": "emulated"}))
        # The receive cores drop the samples themselves, so that they can raise their flag.
        drops = self.air.faults.drop_probability
        self.air.faults = replace(self.air.faults, drop_probability=0.0)
        self.boards = {
            name: EmulatedBoard(self.air, name, drops, self._capture_now)
            for name in self.air.radios
        }
        self.board_of = {m.name: unit.name for unit in units(bench) for m in unit.members}
        self._lock = threading.Lock()

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Hold the lock for a request that changes nothing on the air."""
        with self._lock:
            for board in self.boards.values():
                if board.dac.expire_block():
                    self._apply(board)
            yield

    @contextmanager
    def changing(self, board: "EmulatedBoard") -> Iterator[None]:
        """Hold the lock for a change to `board`. Every receive queue fills up before it."""
        with self.reading():
            for other in self.boards.values():
                other.adc.pause()
            yield
            self._apply(board)

    def _apply(self, board: "EmulatedBoard") -> None:
        board.apply()
        for other in self.boards.values():
            other.clear_levels()

    def _capture_now(self) -> None:
        for board in self.boards.values():
            board.adc.capture_now()


class EmulatedBoard:
    """One board's IIO devices. `capture_now` makes every open receiver catch this instant."""

    def __init__(
        self, air: Air, name: str, drop_probability: float, capture_now: Callable[[], None]
    ) -> None:
        self._air, self._radio, self._capture_now = air, air.radios[name], capture_now
        board = self._radio.board
        self._bits = board.word_bits
        self.phys = [Phy(board, self._send_burst) for _ in range(board.chips)]
        self._ports = [(phy, port) for phy in self.phys for port in phy.ports]
        self.dac = Dac(board, self.phys)
        rng = stream(air.seed, "drops", name)
        self.adc = Adc(board, self.phys[0], self._listen, drop_probability, rng)
        dacs, adcs = fpga_devices(self.dac), fpga_devices(self.adc)
        self.devices = [
            phy_device(PHYS[chip], phy, self._level_dbm, partial(self._sync_step, chip))
            for chip, phy in enumerate(self.phys)
        ]
        self.devices += [*dacs, *adcs]
        self.cores: dict[str, Adc | Dac] = {dacs[0].name: self.dac, adcs[0].name: self.adc}
        self.timeout_s = 2.5  # one value, shared by all clients
        self.xml = context_xml("emulated", self._context_attributes(), self.devices)
        self._playing: object = None
        self._sync_steps: list[tuple[int, int]] = []
        self._levels_dbm: list[float] = []
        self._looped_back = 0
        self._unfiltered: Block | None = None  # the latest block, ahead of the FIR filters
        self.apply()

    def apply(self) -> None:
        """Pass whatever has changed in the devices on to the transceiver."""
        radio, chips = self._radio, tuple(phy.chip() for phy in self.phys)
        if chips != radio.state.chips:
            radio.tune(chips)
        radio.set_rx_gain([port.rx_gain_db for _, port in self._ports])
        tx_gain_db = [port.tx_gain_db for _, port in self._ports]
        if tx_gain_db != radio.state.tx_gain_db.tolist():
            radio.set_tx_gain(tx_gain_db)
        radiating = [
            phy.state == "fdd" and phy.loopback != 2 and phy.tx_output == "A"
            for phy, _ in self._ports
        ]
        uncalibrated = np.array([not phy.quadrature_calibrated for phy, _ in self._ports])
        firs = [port.tx_fir if phy.fir_enabled else None for phy, port in self._ports]
        tones = [self._filtered(tone) for tone in self.dac.tones()]
        leaking = np.flatnonzero(uncalibrated & self._air.faults.lo_leakage)
        tones += [DdsTone(int(channel), 0.0, _UNCALIBRATED) for channel in leaking]
        tones = [tone for tone in tones if radiating[tone.channel]]
        # Playing again would move the loop's start, so it is done only if one of these changed.
        source = self.dac.pushes, self.dac.buffered_words(), self.dac.division
        corrections = self.dac.calibscale.tolist(), self.dac.calibphase.tolist()
        playing = source, corrections, radiating, uncalibrated.tolist(), firs, tones
        if playing != self._playing:
            self._playing = playing
            words = self.dac.waveform()
            if words is None:
                radio.play(None, tones)
            else:
                samples = from_words(words, self._bits) * np.array(radiating)[:, None]
                samples = filter_loop(_resampled(samples, words.shape[1] * self.dac.division), firs)
                image = _UNCALIBRATED * (uncalibrated & self._air.faults.iq_imbalance)
                radio.play(samples + image[:, None] * samples.conj(), tones)

    def _context_attributes(self) -> dict[str, str]:
        board, phy = self._radio.board, self.phys[0]
        attributes = {"hw_serial": self._radio.serial, "fw_version": "emulated"}
        model = "Analog Devices PlutoSDR Rev.C" if board.family == "pluto" else board.title
        if board.has_pluto_firmware:
            model += f" ({phy.model.upper()})"
            attributes[f"{PHYS[0]},model"] = phy.model
            attributes[f"{PHYS[0]},xo_correction"] = str(phy.reference_hz)
        return {"hw_model": f"{model} (emulated)"} | attributes

    def _filtered(self, tone: DdsTone) -> DdsTone:
        phy, port = self._ports[tone.channel]
        if not (phy.fir_enabled and port.tx_fir):
            return tone
        gain = port.tx_fir.gain(tone.frequency_hz / phy.clocks.rate_hz)
        return replace(tone, amplitude=tone.amplitude * gain)

    def clear_levels(self) -> None:
        """Drop the measured input levels, after a change on the air."""
        self._levels_dbm = []

    def _listen(self, count: int, contiguous: bool) -> Block:
        if self.phys[0].loopback == 1:
            return self._loop_back(count)
        if any(port.gain_mode != "manual" for _, port in self._ports):
            self._settle()
        division = self.adc.division
        words = self._receive(count * division, contiguous)
        gains = [1.0 if phy.rx_input == "A_BALANCED" else _UNWIRED for phy, _ in self._ports]

        def block() -> Words:
            if division == 1 and min(gains) == 1:
                return self.adc.correct(words())
            samples = from_words(words(), self._bits) * np.array(gains, np.float32)[:, None]
            return self.adc.correct(to_words(_resampled(samples, count), self._bits))

        return block

    def _receive(self, count: int, contiguous: bool) -> Block:
        """Capture through the FIR filters, whose memory holds the end of the previous block."""
        firs = [port.rx_fir if phy.fir_enabled else None for phy, port in self._ports]
        listen = partial(self._air.listen, self._radio.name, contiguous=contiguous)
        if not any(firs):
            self._unfiltered = None
            return listen(count)
        before = self._unfiltered if contiguous else None
        self._unfiltered = block = cache(listen(count if before else MEMORY + count))

        def words() -> Words:
            joined = np.hstack([before()[:, -MEMORY:], block()]) if before else block()
            joined = np.pad(joined, ((0, 0), (MEMORY + count - joined.shape[1], 0), (0, 0)))
            return to_words(filter_stream(from_words(joined, self._bits), firs), self._bits)

        return words

    def _loop_back(self, count: int) -> Block:
        """Return a block of the chip's digital loopback, which is the DACs' words, bit for bit."""
        index = self._looped_back + np.arange(count)
        self._looped_back += count
        waveform, tones = self.dac.waveform(), self.dac.tones()
        rate_hz = self.phys[0].chip().sample_rate_hz

        def words() -> Words:
            samples = np.zeros((len(self._ports), count), np.complex64)
            if waveform is not None:
                samples += from_words(waveform, self._bits)[:, index % waveform.shape[1]]
            for tone in tones:
                wave = phasor(index * tone.frequency_hz / rate_hz)
                samples[tone.channel] += tone.amplitude * wave
            return to_words(samples, self._bits)

        return words

    def _level_dbm(self, port: RfPort) -> float:
        if not self._levels_dbm:
            self.adc.pause()
            self._settle()
        return self._levels_dbm[[own is port for _, own in self._ports].index(True)]

    def _settle(self) -> None:
        """Measure each port's level and let automatic gain settle, once after each change."""
        if self._levels_dbm:
            return
        for _ in range(_AGC_STEPS):
            probe = self._air.listen(self._radio.name, _PROBE_SAMPLES)()
            levels_dbfs = level_dbfs(probe, self._bits)
            full_scale_dbm = self._radio.board.rx_full_scale_dbm - self._radio.state.rx_gain_db
            self._levels_dbm = (levels_dbfs + full_scale_dbm).tolist()
            for (phy, port), dbfs in zip(self._ports, levels_dbfs, strict=True):
                if port.gain_mode != "manual" and abs(_AGC_TARGET_DBFS - dbfs) > _AGC_WINDOW_DB:
                    wanted_db = port.rx_gain_db + round(_AGC_TARGET_DBFS - dbfs)
                    port.rx_gain_db = float(np.clip(wanted_db, *phy.rx_gain_range_db))
            gain_db = [port.rx_gain_db for _, port in self._ports]
            if gain_db == self._radio.state.rx_gain_db.tolist():
                return
            self._radio.set_rx_gain(gain_db)

    def _sync_step(self, chip: int, text: str) -> None:
        within(whole(text), 0, 5)
        self._sync_steps = [*self._sync_steps, (chip, whole(text))][-len(_SYNC_SEQUENCE) :]
        if any(phy.state != "alert" for phy in self.phys):
            self._sync_steps = []
        if self._sync_steps == _SYNC_SEQUENCE:
            self._radio.synchronise_chips()

    def _send_burst(self, source: Phy) -> None:
        """Send the quadrature calibration's tone. It ignores attenuation and a powered-down LO."""
        before = self._radio.state
        own = [phy is source for phy, _ in self._ports]
        offset_hz = source.rate_reading_hz / 8
        self._radio.state = replace(
            before,
            chips=tuple(replace(phy.chip(), tx_lo_on=True) for phy in self.phys),
            tx_gain_db=np.where(own, 0.0, before.tx_gain_db),
            spectrum=None,
            tones=tuple(DdsTone(int(n), offset_hz, _BURST_AMPLITUDE) for n in np.flatnonzero(own)),
        )
        self._capture_now()
        self._radio.state = before


def _resampled(samples: Complex, count: int) -> Complex:
    """Resample to `count` samples, as the FPGA's rate change would with an ideal filter."""
    if count == samples.shape[1]:
        return samples
    half = min(count, samples.shape[1]) // 2
    kept = np.arange(-half, half)
    spectrum = np.zeros((len(samples), count), np.complex64)
    spectrum[:, kept] = fft.fft(samples, norm="forward")[:, kept]
    resized: Complex = fft.ifft(spectrum, norm="forward")
    return resized
