"""`--var`, `--axes` and `--slice`, which work alike for captures, pilots and channels."""

import re
import shlex

import h5py
import numpy as np
import pytest
import scipy.io

from testbed.errors import InputError
from testbed.records.channels import read_channel, read_channel_file
from testbed.records.foreign import hdf5
from testbed.records.foreign.capture import read_capture, read_pilot
from tests.records.foreign.helpers import noise, save_mat73

X = noise(np.random.default_rng(0), 12, 40)  # antennas by samples, or users by antennas
ROWS = [row[None] for row in X]
NESTED = {
    "cell": ROWS,
    "set": [{"user": [{"h": row, "place": np.ones((1, 3))} for row in ROWS]}],
    "records": tuple({"h": row} for row in ROWS),
    "grid": [ROWS[:6], ROWS[6:]],
    "parts": [{"re": row.real, "im": row.imag} for row in ROWS],
    "lossy": [ROWS[0], np.zeros((0, 0)), ROWS[2]],
}


def for_scipy(value):
    """A list is a cell array, a dictionary a structure, and a tuple an array of structures."""
    if isinstance(value, dict):
        return {key: for_scipy(item) for key, item in value.items()}
    if isinstance(value, np.ndarray):
        return value
    array = np.empty(len(value), object if isinstance(value, list) else [("h", object)])
    for at, item in enumerate(value):
        array[at] = for_scipy(item) if isinstance(value, list) else (item["h"],)
    return array


@pytest.fixture(scope="module", params=["5", "7.3"])
def nested(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("nested") / "a.mat"
    if request.param == "5":
        scipy.io.savemat(path, for_scipy(NESTED))
    else:
        save_mat73(path, **NESTED)
    return path


@pytest.mark.parametrize(
    ("var", "rows"),
    [
        ("cell{:}", range(12)),
        ("cell{2:11}", range(1, 11)),
        ("cell{10:end}", range(9, 12)),
        ("cell{3}, cell{1}", [2, 0]),
        ("set{1}.user{*}.h", range(12)),
        ("records(:).h", range(12)),
        ("grid{2}{:}", range(6, 12)),
        ("parts{:}.re,parts{:}.im", range(12)),
    ],
)
def test_cells_and_structures_stack_in_order(nested, var, rows):
    assert np.array_equal(read_capture(nested, var=var).read(), X[rows])
    assert np.array_equal(read_pilot(nested, var=var).read(5, 9), X[rows, 5:9])
    assert np.array_equal(read_channel(nested, var=var, axes="users,antennas"), [X[rows].T])


def test_each_wildcard_is_an_axis(nested):
    H = read_channel(nested, var="grid{:}{:}", axes="cells,users,antennas")
    assert np.array_equal(H, X.reshape(2, 6, 40).mT)


def test_an_empty_cell_is_not_skipped(nested):
    with pytest.raises(InputError, match=r"lossy\{2\} is empty"):
        read_capture(nested, var="lossy{:}")


@pytest.mark.parametrize("var", [None, "cell", "set", "set.user.h", "h", "RECORD", "parts", "x"])
def test_every_suggested_var_works(nested, var):
    with pytest.raises(InputError) as refusal:
        read_capture(nested, var=var)
    suggestions = re.findall(r"--var ('[^']+')", str(refusal.value))
    assert suggestions
    for suggestion in suggestions:
        assert np.array_equal(read_capture(nested, var=shlex.split(suggestion)[0]).read()[0], X[0])


def test_entries_past_the_limit_are_left_out_with_a_note(tmp_path, monkeypatch):
    monkeypatch.setattr(hdf5, "MAX_ENTRIES", 5)
    save_mat73(tmp_path / "a.mat", cell=ROWS)
    capture = read_capture(tmp_path / "a.mat", var="cell{:}")
    assert capture.antennas == 5 and "from cell{6} on" in capture.notes[0]


@pytest.mark.parametrize(
    ("real", "imaginary"),
    [("I", "Q"), ("H_r", "H_i"), ("Hre", "Him"), ("realPart", "imagPart"), ("rx_i", "rx_q")],
)
def test_parts_pair_by_their_names(tmp_path, real, imaginary):
    np.savez(path := tmp_path / "a.npz", **{imaginary: X.imag, real: X.real}, t=np.arange(40))
    for var in (None, f"{real},{imaginary}"):
        assert np.array_equal(read_capture(path, var=var).read(), X)
    (note,) = read_pilot(path, var=real.upper()).notes[:1]
    assert f"--pilot-var {real},{imaginary}" in note


def test_several_real_arrays(tmp_path):
    a, b = X[:2]
    parts = {"I1": a.real, "I2": b.real, "Q1": a.imag, "Q2": b.imag}
    np.savez(path := tmp_path / "a.npz", **parts, mag=abs(a), phase=np.angle(a))
    for var in ("I1,Q1,I2,Q2", "I1,I2,Q1,Q2", "I*,Q*"):
        assert np.array_equal(read_capture(path, var=var).read(), X[:2])
    assert np.array_equal(read_capture(path, var="Q1,I1").read(), [1j * a.conj()])
    with pytest.raises(InputError, match="phase is a phase"):
        read_capture(path, var="mag,phase")


def save_netcdf(path, counts):
    with scipy.io.netcdf_file(path, "w", version=2) as file:
        for name, length in zip(("tone", "user", "antenna"), (None, 2, 4), strict=True):
            file.createDimension(name, length)
        for name, values in zip(("h_re", "h_im"), counts, strict=True):
            variable = file.createVariable(name, "i2", ("tone", "user", "antenna"))
            variable[:], variable.scale_factor, variable._FillValue = values, 0.5, -999


def save_netcdf4(path, counts):
    with h5py.File(path, "w") as file:
        for name, values in zip(("h_re", "h_im"), counts, strict=True):
            file[name] = values.astype("i2")
            file[name].attrs.update(scale_factor=0.5, _FillValue=-999)
        for axis, name in enumerate(("tone", "user", "antenna")):
            scale = file.create_dataset(name, counts.shape[1 + axis : 2 + axis], "f4")
            scale.make_scale("This is a netCDF dimension but not a netCDF variable.")
            for variable in ("h_re", "h_im"):
                file[variable].dims[axis].attach_scale(scale)


@pytest.mark.parametrize("save", [save_netcdf, save_netcdf4])
def test_netcdf_names_its_axes_scales_and_marks_what_is_missing(tmp_path, save):
    counts = np.random.default_rng(1).integers(1, 99, (2, 5, 2, 4))
    counts[:, 3] = -999
    save(tmp_path / "a.nc", counts)
    band = read_channel_file(tmp_path / "a.nc")
    assert band.subcarrier_numbers == [0, 1, 2, 4]
    assert np.array_equal(band.uplink[0], (counts[0] + 1j * counts[1])[[0, 1, 2, 4]].T / 2)
    (tmp_path / "b.nc").write_bytes((tmp_path / "a.nc").read_bytes()[:-30])
    with pytest.raises(InputError, match="cut short"):
        read_channel(tmp_path / "b.nc")


def test_frequencies_follow_their_subcarriers(tmp_path):
    H, hz = X.reshape(2, 6, 4, 10).copy(), 1e5 * np.arange(-5, 5)
    H[..., 5] = 0
    np.savez(path := tmp_path / "a.npz", H=H, H_downlink=2 * H, subcarrier_hz=hz)
    assert np.array_equal(read_channel_file(path).downlink, 2 * np.delete(H, 5, 3))
    band = read_channel_file(path, select="subcarriers=1::2")
    assert np.array_equal([band.uplink, band.downlink / 2], [H[..., [1, 3, 7, 9]]] * 2)
    assert np.array_equal(band.subcarrier_hz, hz[[1, 3, 7, 9]])
    assert np.array_equal(read_channel(path, select=":,:,:,7"), H[..., 7])


def test_a_table_may_have_a_column_of_subcarriers(tmp_path):
    H = X.reshape(6, 2, 40).copy()
    H[..., 0] = np.nan
    rows = [f"{s},{a},{u},{h.real},{h.imag}" for (a, u, s), h in np.ndenumerate(H)]
    (tmp_path / "a.csv").write_text("\n".join(["subcarrier,antenna,user,re,im", *rows]))
    assert np.array_equal(read_channel(tmp_path / "a.csv"), [H[..., 1:]])


def test_loose_names_give_way_to_ours(tmp_path):
    np.save(path := tmp_path / "a.npy", array := X.reshape(2, 6, 5, 8))
    stored = read_channel_file(path, axes="rx,antennas,tx,users", select="rx=1,tx=2")
    assert np.array_equal(stored.uplink, [array[1, :, 2]]) and not stored.notes
    stored = read_channel_file(path, axes="bs,rx,f,tx", select="f=3,rx=:4")
    assert np.array_equal(stored.uplink, array[:, :4, 3])
    assert "bs for cells and rx for the stations' antennas and tx for users" in stored.notes[0]


@pytest.mark.parametrize("select", [None, "1:", "0"])
def test_suggested_axes_work_with_a_slice(tmp_path, select):
    np.save(path := tmp_path / "a.npy", X.reshape(3, 1, 4, 1, 40, 1))
    with pytest.raises(InputError) as refusal:
        read_channel(path, select=select)
    axes = re.search(r"--axes ([\w,]+)\.$", str(refusal.value))[1]
    values = read_channel(path, axes=axes, select=select)
    # The suggestion keeps the longest axis whole, and reads no value twice.
    assert max(values.shape) == 40
    assert np.isin(values, X).all() and len(np.unique(values)) == values.size
