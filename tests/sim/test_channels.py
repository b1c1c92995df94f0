import numpy as np
import pytest

from testbed.errors import InputError
from testbed.sim.air import Air
from testbed.sim.hexagons import draw_hexagons, path_loss_db
from tests.sim.helpers import Bare
from tests.trials import edited


def test_the_papers_path_loss():
    assert path_loss_db(np.array([100.0, 1000.0])) == pytest.approx([80.05, 110.05], abs=0.01)


def test_hexagon_gains_have_the_mean_and_spread_of_the_scenario():
    H = draw_hexagons(1, 4000, 64, np.random.default_rng(0))
    gain_db = 10 * np.log10(np.mean(np.abs(H[0]) ** 2, axis=0))
    x, y = np.meshgrid(*[np.linspace(-1200, 1200, 601)] * 2)
    inside = (np.abs(x) <= 1000) & (np.abs(x) / 2 + np.abs(y) * np.sqrt(3) / 2 <= 1000)
    distance_m = np.hypot(x, y)[inside & (np.hypot(x, y) >= 100)]
    loss_db = 80.05 + 30 * np.log10(distance_m / 100)
    assert gain_db.mean() == pytest.approx(99 - loss_db.mean(), abs=0.5)
    assert gain_db.var() == pytest.approx(loss_db.var() + 8.7**2, rel=0.07)


def test_indoor_loss_follows_distance():
    gains = [np.abs(Bare("lab", seed).path("a", "b")) ** 2 for seed in range(30)]
    assert 10 * np.log10(np.mean(gains)) == pytest.approx(-40.2 - 25, abs=0.5)


@pytest.mark.parametrize("shared", [True, False])
def test_only_shared_antennas_are_reciprocal(shared):
    paths = Air(edited("lab", station={"shared_antennas": shared})).paths
    assert np.array_equal(paths["a", "b1"].taps, paths["b1", "a"].taps.swapaxes(0, 1)) == shared


def test_a_channel_file_of_another_shape_is_named(tmp_path):
    np.savez(tmp_path / "H.npz", H=np.ones((1, 3, 1), complex))
    bench = edited("lab", simulation={"channel": "file", "channel_file": str(tmp_path / "H.npz")})
    with pytest.raises(InputError, match=r"H\.npz.*\(1, 3, 1\).*--channel"):
        Air(bench)
