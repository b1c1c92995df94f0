import numpy as np
import pytest

from testbed.bench.load import load_bench
from testbed.bench.override import override, reshape
from testbed.errors import InputError
from testbed.model.network import Topology
from testbed.records.channels import ChannelFile, write_channel
from testbed.sim.air import Air
from testbed.sim.hexagons import draw_hexagons, path_loss_db
from testbed.sim.scenario import modelled_channels
from tests.sim.helpers import Bare
from tests.trials import edited


def test_the_papers_path_loss():
    assert path_loss_db(np.array([100.0, 1000.0])) == pytest.approx([80.05, 110.05], abs=0.01)


def test_hexagon_gains_have_the_mean_and_spread_of_the_scenario():
    H = draw_hexagons(Topology.equal(1, 4000, 64), np.random.default_rng(0))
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


UNEQUAL = Topology((4, 2), (3, 1))


@pytest.mark.parametrize("name", ["lab", "paper"])
def test_unequal_cells_are_padded_and_agree_with_the_air(name):
    bench = reshape(load_bench(name), UNEQUAL, lift_ceiling=False)
    uplink, downlink = modelled_channels(bench)
    for H in (uplink, downlink):
        assert (H != 0).sum(axis=1).tolist() == [[4] * 4, [2] * 4]
    ratio = Air(bench).paths["a3", "b"].taps.sum(axis=-1)[:, 0] / uplink[1, :2, 2]
    noise_mw = 10 ** ((-174 + 3) / 10) * bench.rf.symbol_rate_hz
    assert ratio == pytest.approx(np.full(2, np.sqrt(noise_mw)), rel=0.002)
    assert ratio == pytest.approx(np.full(2, abs(ratio[0])))


def test_a_file_of_unequal_cells_is_simulated_only_on_such_a_bench(tmp_path):
    H = draw_hexagons(UNEQUAL, np.random.default_rng(0))
    write_channel(path := tmp_path / "H.npz", ChannelFile(H, 2 * H, UNEQUAL))
    lab = override(load_bench("lab"), channel_file=path)
    uplink, downlink = modelled_channels(reshape(lab, UNEQUAL, lift_ceiling=False))
    np.testing.assert_allclose([uplink, downlink], [H, 2 * H])
    with pytest.raises(InputError, match=r"3/1 users.* and 2 users.*--channel"):
        Air(lab)
