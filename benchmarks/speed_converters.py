"""Truncation against the least that any pass over the samples can cost."""

import numpy as np

from benchmarks.timing import Figure, best_times
from testbed.dsp.converters import Converter


def measure() -> list[Figure]:
    samples = np.random.default_rng(0).normal(0, 300, (2, 2**20, 2)).round().astype(np.int16)
    times = best_times(lambda: Converter(3).convert(samples), samples.copy, repeats=40)
    work = "truncating 2 × 2²⁰ integer samples to complex, level estimate included"
    return [Figure(work, "copying them", *times, at_most=15)]
