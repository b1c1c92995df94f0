import numpy as np
import pytest

from testbed.dsp.converters import Converter
from testbed.errors import InputError
from testbed.model.network import Topology
from testbed.sim.hexagons import draw_hexagons
from testbed.solver.distributed import Station, distributed_uplink, shrink_eigenvalues
from testbed.solver.model import uplink_sinr
from testbed.solver.solve import solve


def gaussian(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def small_channel(seed=0, antennas=8):
    gains = np.array([[10, 10, 4, 4], [4, 4, 10, 10]])[:, None]
    return gains * gaussian(np.random.default_rng(seed), 2, antennas, 4)


def learn(H, target_db, converters, seed=0, **options):
    options = {"pilots": 50, "steps": 60, **options}
    return distributed_uplink(H, target_db, converters, rng=np.random.default_rng(seed), **options)


def sinr_db(H, found, beta):
    return 10 * np.log10(uplink_sinr(H, found.combiners, found.power_mw, beta))


@pytest.mark.parametrize(("pilots", "steps"), [(5, 400), (20, 120)])
def test_the_papers_network_lands_within_half_a_decibel(pilots, steps):
    errors_db = []
    for seed in (100, 101):
        H = draw_hexagons(Topology.equal(7, 4, 64), np.random.default_rng(seed))
        found = learn(H, 0, Converter(3), seed, pilots=pilots, steps=None)
        errors_db.append(sinr_db(H, found, 0.03744))
        assert found.steps == steps
        assert found.power_mw.sum() / solve(H, 0, 3).uplink_power.sum() < 1.15
    assert np.mean(np.array(errors_db) > -0.5) >= 0.95


def test_one_user_alone_needs_the_closed_forms_power():
    # With equal gains g on N antennas, SINR = α N g λ / (1 + β g λ). The phases are spread, and
    # the signal is under the noise, so that the distortion is uncorrelated as in that model.
    H = 3 * np.exp(1j * np.arange(16.0) ** 2)[None, :, None]
    found = learn(H, 0, Converter(1), pilots=500)
    beta = 1 - 2 / np.pi
    assert found.power_mw.item() == pytest.approx(1 / (9 * (16 * (1 - beta) - beta)), rel=0.04)


def test_many_pilots_give_the_optimum_for_mixed_converters_and_targets():
    H, target_db = small_channel(antennas=16), [0, 3, -2, 1]
    options = {"quantizer": "lloyd-max", "method": "distributed", "pilots": 1000, "steps": 60}
    found = solve(H, target_db, [None, 4], **options)
    optimum = solve(H, target_db, [None, 4], quantizer="lloyd-max")
    assert found.uplink_power == pytest.approx(optimum.uplink_power, rel=0.04)


def test_a_ceiling_holds_and_only_its_user_misses():
    H = small_channel()
    ceiling_mw = np.array([solve(H, 5, 3).uplink_power[0, 0] / 2, np.inf, np.inf, np.inf])
    options = {"method": "distributed", "pilots": 50, "steps": 60}
    found = solve(H, 5, 3, max_user_power_dbm=10 * np.log10(ceiling_mw), **options)
    reached_db = found.uplink_sinr_db.ravel()
    assert found.uplink_power[0, 0] == pytest.approx(ceiling_mw[0])
    assert reached_db[0] < 2.5
    assert abs(reached_db[1:] - 5).max() < 0.5


@pytest.mark.parametrize("bits", [1, None])
def test_impossible_targets_end_finite_and_missed(bits):
    H = small_channel(antennas=2)
    found = learn(H, 30, Converter(bits), steps=300, pilots=5)
    assert np.isfinite(found.power_mw).all() and np.isfinite(found.combiners).all()
    assert sinr_db(H, found, Converter(bits).beta).min() < 10


def test_a_seed_repeats_and_another_differs():
    first, again, other = (learn(small_channel(), 0, Converter(3), s, steps=9) for s in (1, 1, 2))
    assert np.array_equal(first.power_mw, again.power_mw)
    assert not np.array_equal(first.power_mw, other.power_mw)


def test_a_station_nulls_an_interferer_that_it_only_hears():
    rng = np.random.default_rng(0)
    own, other = gaussian(rng, 8, 1), 30 * gaussian(rng, 8, 1)
    station = Station(own, 0.0, np.ones(1), np.full(1, np.inf), steps=200)
    for _ in range(200):
        station.update(other @ gaussian(rng, 1, 5) + gaussian(rng, 8, 5))
    best = np.linalg.solve(np.eye(8) + other @ other.conj().T, own)
    assert abs(np.vdot(best, station.combiners)) > 0.995 * np.linalg.norm(best)
    assert station.power_mw.item() == pytest.approx(1 / np.vdot(own, best).real, rel=0.15)


def test_shrinking_finds_the_true_power_along_sample_eigenvectors():
    truth = np.array([1.0] * 198 + [6, 40])
    samples = np.sqrt(truth)[:, None] * gaussian(np.random.default_rng(0), 200, 400)
    values, vectors = np.linalg.eigh(samples @ samples.conj().T / 400)
    along = truth @ abs(vectors) ** 2
    assert shrink_eigenvalues(values, 0.5) == pytest.approx(along, rel=0.2)
    assert values[0] < 0.2 * along[0]


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"pilots": 0}, "pilots 0"),
        ({"pilots": 2.5}, "pilots 2.5"),
        ({"steps": 0}, "steps 0"),
    ],
)
def test_bad_arguments_are_named(options, named):
    with pytest.raises(InputError, match=named):
        learn(small_channel(), 0, Converter(3), **options)
