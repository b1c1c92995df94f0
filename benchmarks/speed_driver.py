"""The driver's fresh capture against a bare pyadi-iio one, on the same emulated radio."""

from contextlib import closing

from benchmarks.timing import Figure, best_times
from testbed.bench.load import load_bench
from testbed.radio.ad936x.driver import Ad936xRadio
from testbed.radio.ad936x.libiio import load_libiio
from testbed.radio.protocol import RadioConfig
from testbed.sim.iiod.process import start_emulator

_SAMPLES = 65536


def measure() -> list[Figure]:
    load_libiio()
    import adi

    bench = load_bench("pluto")
    spec, plan = bench.stations[0], bench.plan
    with start_emulator(bench) as uris:
        uri = uris[spec.name]
        radio = Ad936xRadio(RadioConfig(name=spec.name, uri=uri, board=spec.profile, channels=2))
        with closing(radio):
            radio.configure(plan.carrier_hz, plan.sample_rate_hz, plan.bandwidth_hz)
            radio.set_rx_gain((40, 40))
            sdr = adi.ad9361(uri)
            sdr.rx_buffer_size = _SAMPLES

            def bare() -> None:
                sdr.rx()
                sdr.rx_destroy_buffer()

            ours_s, bare_s = best_times(lambda: radio.capture(_SAMPLES), bare, repeats=40)
    work = f"the driver's fresh capture, 2 × {_SAMPLES}, emulated"
    return [Figure(work, "a bare pyadi-iio destroy and rx()", ours_s, bare_s, at_most=1.2)]
