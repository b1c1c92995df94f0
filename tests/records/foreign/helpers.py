"""Pilots and captures with a known truth. Nothing here uses the code under test to make them."""

import itertools

import h5py
import numpy as np

from testbed.dsp.search.detection import find_pilots
from testbed.dsp.search.pilot import prepare_pilot


def noise(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def unit(wave):
    return wave / np.sqrt(np.mean(np.abs(wave) ** 2)) + 0j


def qpsk(rng, n):
    return np.exp(0.5j * np.pi * (rng.integers(4, size=n) + 0.5))


def shaped(rng, n, oversampling=4):
    """BPSK through a low-pass filter."""
    symbols = np.zeros(n)
    symbols[::oversampling] = rng.choice([-1, 1], size=len(symbols[::oversampling]))
    t = np.arange(-4 * oversampling, 4 * oversampling + 1) / oversampling
    return unit(np.convolve(symbols, np.sinc(t) * np.hanning(len(t)), "same"))


def ofdm(rng, size=64):
    spectrum = qpsk(rng, size) * (np.abs(np.fft.fftfreq(size)) < 0.41)
    spectrum[0] = 0
    return unit(np.fft.ifft(spectrum))


def training(rng):
    """Two and a half repeats of one OFDM symbol."""
    return np.tile(ofdm(rng), 3)[32:]


def zadoff_chu(root, n):
    return np.exp(-1j * np.pi * root * np.arange(n) * (np.arange(n) + n % 2) / n)


def stuffed(rng, n):
    return unit(np.kron(qpsk(rng, n // 2), [1, 0]))


PILOTS = {
    "short": lambda rng: qpsk(rng, 31),
    "white": lambda rng: qpsk(rng, 256),
    "long": lambda rng: ofdm(rng, 4096),
    "oversampled": lambda rng: shaped(rng, 400),
    "training": training,
    "ten repeats": lambda rng: np.tile(ofdm(rng, 16), 10),
    "zadoff-chu": lambda rng: zadoff_chu(25, 139),
    "chirp": lambda rng: np.exp(0.5j * np.pi * (np.arange(512) - 256) ** 2 / 512),
    "zero-stuffed": lambda rng: stuffed(rng, 600),
    "on-off": lambda rng: unit(np.repeat([1, *rng.integers(2, size=98), 1], 3)),
    "fsk": lambda rng: np.exp(1j * np.pi / 8 * np.cumsum(np.repeat(rng.choice([-1, 1], 128), 4))),
}


def place(wave, starts, total):
    sent = np.zeros(total + 2 * len(wave), complex)
    for start in starts:
        sent[len(wave) + start :][: len(wave)] += wave
    return sent[len(wave) : -len(wave)]


def through(sent, gains, delays=0.0, offset=0.0):
    """(antennas, samples): a gain and a delay for each antenna, then a carrier offset."""
    gains = np.atleast_1d(gains)[:, None]
    slope = np.multiply.outer(np.broadcast_to(delays, len(gains)), np.fft.fftfreq(len(sent)))
    delayed = np.fft.ifft(np.fft.fft(sent) * np.exp(-2j * np.pi * slope))
    return gains * delayed * np.exp(2j * np.pi * offset * np.arange(len(sent)))


def find(capture, *waves, **options):
    """At a rate of 1 Hz, so that offsets are in cycles a sample."""
    capture = np.atleast_2d(capture)
    pilots = tuple(prepare_pilot(number, wave + 0j) for number, wave in enumerate(waves))
    return find_pilots(lambda a, b: capture[:, a:b], capture.shape[1], pilots, 1.0, **options)


def save_mat73(path, **variables):
    """As MATLAB does: HDF5 behind a 512-byte header, axes reversed, complex as two fields.

    A list is a cell array, a dictionary a structure, and a tuple an array of structures.
    """

    def references(values):
        names = [f"#refs#/{next(counter)}" for _ in values]
        return np.array([[item.ref] for item in map(store, names, values)], h5py.ref_dtype)

    def store(name, value):
        if isinstance(value, dict | tuple):
            item, kind = file.create_group(name), "struct"
            for key in value if isinstance(value, dict) else value[0]:
                if isinstance(value, dict):
                    store(f"{name}/{key}", value[key])
                else:
                    item[key] = references([record[key] for record in value])
        elif isinstance(value, list):
            item, kind = file.create_dataset(name, data=references(value)), "cell"
        else:
            stored = value.T if value.size else np.array(value.shape, "u8")
            if np.iscomplexobj(stored):
                stored = np.rec.fromarrays([stored.real, stored.imag], names="real,imag")
            item, kind = file.create_dataset(name, data=stored), "double"
            item.attrs.update({} if value.size else {"MATLAB_empty": 1})
        item.attrs["MATLAB_class"] = np.bytes_(kind)
        return item

    counter = itertools.count()
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            store(name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
