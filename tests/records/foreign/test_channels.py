import inspect
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import testbed
from testbed.errors import InputError
from testbed.model.network import Topology
from testbed.records.channels import ChannelFile, read_channel, read_channel_file, write_channel
from tests.records.foreign.helpers import noise, save_mat73

H = noise(np.random.default_rng(0), 2, 5, 6)


@pytest.mark.parametrize("name", ["read_channel", "read_capture"])
def test_the_public_readers_name_and_type_every_keyword(name):
    signature = inspect.signature(getattr(testbed, name))
    assert len(str(signature)) < 300 and not any(word in str(signature) for word in ("**", "Any"))
    assert all(each.annotation is not each.empty for each in signature.parameters.values())


def test_a_run_folder_gives_both_directions(tmp_path):
    np.savez(tmp_path / "channel.npz", H=H, H_downlink=2 * H, other=3 * H, format=1)
    assert np.array_equal(read_channel(tmp_path), H)
    assert np.array_equal(read_channel_file(tmp_path).downlink, 2 * H)
    np.save(tmp_path / "a.npy", H)
    assert read_channel_file(tmp_path / "a.npy").downlink is None


@pytest.mark.parametrize("version", ["5", "7.3"])
def test_the_papers_matlab_layout(tmp_path, version, caplog):
    path, papers = tmp_path / "a.mat", H.transpose(1, 2, 0)
    if version == "5":
        scipy.io.savemat(path, {"G": papers})
    else:
        save_mat73(path, G=papers)
    assert np.array_equal(read_channel(path, axes="antennas,users,cells"), H)
    assert not caplog.text
    assert np.array_equal(read_channel(path), H)
    assert "(antennas, all users, cells)" in caplog.text


def test_a_shape_that_fits_both_layouts_is_not_guessed(tmp_path):
    scipy.io.savemat(path := tmp_path / "a.mat", {"H": H[:, :2, :2]})
    with pytest.raises(InputError, match=r"fits both.*--axes"):
        read_channel(path)
    assert np.array_equal(read_channel(path, axes="cells,antennas,users"), H[:, :2, :2])


def test_slice_axes_cells_and_scale(tmp_path):
    wide = np.zeros((6, 4, 11), complex)
    wide[:, 2, :10] = H.reshape(10, 6).T
    np.save(path := tmp_path / "a.npy", wide)
    named = {"axes": "users,tone,antennas", "select": "tone=2,antennas=:10"}
    assert np.array_equal(read_channel(path, cells=2, **named), H)
    scaled = read_channel(path, axes="users,antennas", select=":,2,0:10", cells=2, snr_db=30)
    own = np.abs([scaled[0, :, :3], scaled[1, :, 3:]]) ** 2
    assert own.mean() == pytest.approx(1000)
    assert scaled / H == pytest.approx(np.full(H.shape, abs(scaled[0, 0, 0] / H[0, 0, 0])))


def test_csv_as_a_matrix_or_as_rows(tmp_path):
    path, matrix = tmp_path / "a.csv", H.reshape(10, 6)
    np.savetxt(path, matrix, delimiter=";")
    assert np.array_equal(read_channel(path, cells=2), H)
    np.savetxt(path, matrix.view(float), delimiter=",")
    with pytest.raises(InputError, match="--axes antennas,users,iq"):
        read_channel(path, cells=2)
    assert np.array_equal(read_channel(path, cells=2, axes="antennas,users,iq"), H)
    lines = [f"{u + 1},{a + 1},{c + 1},{h.real},{h.imag}" for (c, a, u), h in np.ndenumerate(H)]
    path.write_text("\n".join(["User,Antenna,Cell,Re,Im", *lines[::-1]]))
    assert np.array_equal(read_channel(path), H)
    path.write_text("\n".join(["User,Antenna,Cell,Re,Im", *lines[1:], lines[1]]))
    with pytest.raises(InputError, match="one row for each"):
        read_channel(path)


@pytest.mark.parametrize(
    ("arrays", "options", "message"),
    [
        ({"H": H, "format": 4}, {}, "format 4.*Upgrade"),
        ({"H": H, "format": 2}, {}, "format 2, for unequal cells, but no users_per_cell"),
        ({"H": H}, {"axes": "iq,antennas,users"}, "must hold two real numbers"),
        ({"A": H, "B": H}, {}, "--var"),
        ({"H": np.where(H[1, 3, 4] == H, np.nan, H)}, {}, r"NaN at index \(1, 3, 4\)"),
        ({"H": H[:, :, :5]}, {}, "does not fit.*--axes"),
        ({"H": H[0]}, {}, "antennas or users in its rows"),
        ({"H": H[None]}, {}, "--slice"),
        ({"H": H}, {"axes": "antennas,users"}, "names 2 axes"),
        ({"H": H}, {"axes": "frame,antennas,users"}, "--slice frame=0"),
        ({"H": H}, {"select": ":,9"}, "from 0 to 4"),
        ({"H": H}, {"select": ":,0:9"}, "from 0 to 4"),
        ({"H": H}, {"cells": 3}, "already has 2 cells"),
        ({"H": H[0]}, {"cells": 2}, "5 antennas do not split"),
        ({"H": 0 * H}, {"snr_db": 10}, "zero"),
    ],
)
def test_bad_channels_say_what_to_do(tmp_path, arrays, options, message):
    np.savez(tmp_path / "a.npz", **arrays)
    with pytest.raises(InputError, match=message):
        read_channel(tmp_path / "a.npz", **options)


def test_a_huge_channel_is_refused_unread_but_can_be_sliced(tmp_path):
    np.lib.format.open_memmap(path := tmp_path / "a.npy", "w+", np.complex64, (1, 4200, 4200))
    with pytest.raises(InputError, match="more than 16,777,216"):
        read_channel(path)
    assert read_channel(path, select=":,:4,:2").shape == (1, 4, 2)


def test_the_stored_sample_of_format_1_opens():
    folder = Path(__file__).parents[2] / "samples" / "sound-1"
    gains_db = 20 * np.log10(np.abs(read_channel(folder)))
    assert gains_db == pytest.approx(np.array([[[20.0], [14.0]]]), abs=0.6)


def test_the_stored_sample_of_format_3_opens():
    stored = read_channel_file(Path(__file__).parents[2] / "samples" / "channel-3")
    assert stored.topology == Topology((2, 1), (2, 1))
    links = np.array([[[4, 2j, 0.5], [1j, 3, 0.25]], [[0.25, 0.5j, 4], [0] * 3]])
    expected = links[..., None] * [1, 2j, -3]
    assert np.array_equal([stored.uplink, stored.downlink], [expected, expected.conj()])
    assert (stored.subcarrier_hz.tolist(), stored.bandwidth_hz) == ([-1e6, 0, 1e6], 3e6)


WIDE = H[..., None] * [1, 2j, -3]


@pytest.mark.parametrize("band", [{}, {"subcarrier_hz": np.arange(3.0), "bandwidth_hz": 3.0}])
def test_a_wideband_channel_is_written_and_read_back(tmp_path, band):
    topology = Topology.equal(2, 3, 5)
    write_channel(path := tmp_path / "a.npz", ChannelFile(WIDE, 2 * WIDE, topology, **band))
    with np.load(path) as file:
        assert file["format"] == 3
    stored = read_channel_file(path)
    assert np.array_equal([stored.uplink, stored.downlink], [WIDE, 2 * WIDE])
    assert np.array_equal(stored.subcarrier_hz, band.get("subcarrier_hz"))
    assert (stored.bandwidth_hz, stored.notes) == (band.get("bandwidth_hz"), ())
    for select in ("subcarriers=1", "subcarriers=1:2"):
        one = read_channel_file(path, select=select)
        assert np.array_equal([one.uplink, one.downlink], [2j * H, 4j * H])
        assert one.subcarrier_hz is one.bandwidth_hz is None
    assert read_channel_file(path, select="subcarriers=1,antennas=:4").downlink is None


def test_four_unnamed_axes_are_wideband_with_a_note_unless_an_index_leaves_three(tmp_path):
    np.savez(path := tmp_path / "a.npz", H=WIDE, bandwidth_hz=[1, 2])
    stored = read_channel_file(path)
    assert np.array_equal(stored.uplink, WIDE) and stored.bandwidth_hz is None
    assert "all users, subcarriers)" in stored.notes[0] and "bandwidth_hz" in stored.notes[1]
    assert np.array_equal(read_channel(path, select="subcarriers=::2"), WIDE[..., ::2])
    np.savez(path, H=[H, 2 * H])
    assert np.array_equal(read_channel(path, select="1"), 2 * H)
    np.save(tmp_path / "a.npy", WIDE)
    with pytest.raises(InputError, match="Name its axes"):
        read_channel(tmp_path / "a.npy")


def test_the_frequencies_of_a_runs_response_do_not_make_its_channel_wideband(tmp_path):
    np.savez(tmp_path / "a.npz", format=1, H=H, subcarrier_hz=np.arange(6.0), bandwidth_hz=1e6)
    stored = read_channel_file(tmp_path / "a.npz")
    assert np.array_equal(stored.uplink, H) and stored.subcarrier_hz is stored.bandwidth_hz is None


def test_the_stored_sample_of_format_2_opens():
    stored = read_channel_file(Path(__file__).parents[2] / "samples" / "channel-2")
    assert stored.topology == Topology((2, 1), (3, 1))
    expected = np.array([[[1, 2, 3, 0.5], [3j, 2j, 1j, 0.5j]], [[0.25, 0.5, 0.75, 4j], [0] * 4]])
    assert np.array_equal([stored.uplink, stored.downlink], [expected, expected.conj()])


@pytest.mark.parametrize(
    ("antennas", "users", "version"),
    [((5, 5), (3, 3), 1), ((5, 5), (4, 2), 2), ((5, 3), (3, 3), 2)],
)
def test_narrowband_is_of_format_2_only_for_unequal_cells(tmp_path, antennas, users, version):
    write_channel(tmp_path / "a.npz", ChannelFile(UNEQUAL, None, Topology(antennas, users)))
    with np.load(tmp_path / "a.npz") as stored:
        assert stored["format"] == version
    # The second station's last two antennas hear nothing, which does not make them padding.
    assert read_channel_file(tmp_path / "a.npz").topology == Topology(antennas, users)


UNEQUAL = H * (np.arange(5) < [[5], [3]])[..., None]
SIZES = {"antennas_per_cell": [5, 3], "users_per_cell": [4, 2]}


def test_unequal_cells_are_written_and_read_back(tmp_path):
    topology = Topology((5, 3), (4, 2))
    write_channel(tmp_path / "channel.npz", ChannelFile(UNEQUAL, 2 * UNEQUAL, topology))
    stored = read_channel_file(tmp_path)
    assert stored.topology == topology
    assert np.array_equal([stored.uplink, stored.downlink], [UNEQUAL, 2 * UNEQUAL])
    assert read_channel(tmp_path).users_per_cell == (4, 2)
    assert read_channel(tmp_path, users_per_cell=np.array([1, 5])).users_per_cell == (1, 5)
    scaled = read_channel_file(tmp_path, snr_db=20)
    own = np.append(scaled.uplink[0, :, :4], scaled.uplink[1, :3, 4:])
    assert np.mean(abs(own) ** 2) == pytest.approx(100)
    assert scaled.downlink is None


@pytest.mark.parametrize("order", [(0, 1, 2), (1, 2, 0)])
def test_matlabs_sizes_are_rows_of_doubles(tmp_path, order):
    sizes = {"antennas_per_cell": [[5.0, 3.0]], "users_per_cell": [[4.0], [1.0]]}
    scipy.io.savemat(path := tmp_path / "a.mat", {"G": UNEQUAL[..., :5].transpose(order), **sizes})
    stored = read_channel_file(path)
    assert stored.topology == Topology((5, 3), (4, 1))
    assert np.array_equal(stored.uplink, UNEQUAL[..., :5])


def test_equal_cells_with_stored_sizes_are_a_plain_array_that_can_be_cut(tmp_path):
    write_channel(path := tmp_path / "a.npz", ChannelFile(H, None, Topology.equal(2, 3, 5)))
    assert type(read_channel(path)) is np.ndarray
    assert np.array_equal(read_channel(path, select=":,:2,:4"), H[:, :2, :4])
    np.savez(path, H=H, users_per_cell=3)
    assert np.array_equal(read_channel(path), H)


@pytest.mark.parametrize(
    ("arrays", "options", "message"),
    [
        (SIZES, {"select": ":,:,:4"}, r"a\.npz: users_per_cell is \(4, 2\).*--users-per-cell"),
        (SIZES | {"users_per_cell": [3, 2, 1]}, {}, "each of 2 cells"),
        (SIZES | {"antennas_per_cell": [5, 2]}, {}, "spare rows must be zero"),
        ({"antennas_per_cell": [5, 3]}, {}, "Give users_per_cell"),
        (SIZES | {"H_downlink": H}, {}, "spare rows must be zero"),
        (SIZES | {"H_downlink": UNEQUAL[..., :4]}, {}, "must add up"),
        ({"H_downlink": H[:, :2]}, {}, "Choose one with --var"),
    ],
)
def test_sizes_that_do_not_fit_are_refused(tmp_path, arrays, options, message):
    np.savez(tmp_path / "a.npz", H=UNEQUAL, **arrays)
    with pytest.raises(InputError, match=message):
        read_channel_file(tmp_path / "a.npz", **options)
