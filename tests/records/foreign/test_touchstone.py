"""Touchstone files, written out here by the specification."""

import sys

import numpy as np
import pytest

from testbed.errors import InputError
from testbed.records.channels import read_channel, read_channel_file
from testbed.records.foreign.capture import read_capture
from testbed.records.foreign.touchstone import read_touchstone
from tests.records.foreign.helpers import noise

S = noise(np.random.default_rng(0), 4, 4, 3) / 4
FORMS = {
    "RI": lambda s: (s.real, s.imag),
    "MA": lambda s: (abs(s), np.angle(s, deg=True)),
    "DB": lambda s: (20 * np.log10(abs(s)), np.angle(s, deg=True)),
}


def data(matrices, form="RI", keep=lambda row, column: True, rows="\n"):
    return "\n".join(
        f"{2400 + step} "
        + rows.join(
            " ".join(f"{x:.12e}" for c, s in enumerate(row) if keep(r, c) for x in FORMS[form](s))
            for r, row in enumerate(matrices[..., step])
        )
        for step in range(3)
    )


def second_version(ports, body, keywords=""):
    return (
        f"[Version] 2.0\n# MHz S RI R 50\n[Number of Ports] {ports}\n{keywords}"
        f"[Number of Frequencies] 3\n[Network Data]\n{body}\n[End]\n"
    )


TWO = S[:2, :2]
TWO_PORT = data(TWO.transpose(1, 0, 2), rows=" ")  # S11, S21, S12, S22
EVEN = S + S.transpose(1, 0, 2)
FILES = {
    **{f"{form}.s4p": (f"# MHz S {form} R 50\n{data(S, form)}", S) for form in FORMS},
    "plain.S2P": (f"! Gamma test\n#mhz s ri r 50 ! µ\n{TWO_PORT} ! last\n", TWO),
    "any order.s4p": (f"# R 50 DB MHZ\n{data(S, 'DB')}", S),
    "defaults.s4p": (f"# MHz\n{data(S, 'MA')}", S),
    "noise.s2p": (f"# MHz S RI R 50\n{TWO_PORT}\n2400 1 .5 20 .3\n2402 1 .5 20 .3", TWO),
    "commas.s2p": (f"# MHz S RI R 50,0\n{TWO_PORT.replace('.', ',')}", TWO),
    "second.ts": (second_version(4, data(S), "[Reference] 50 50\n50 50\n"), S),
    "second.txt": (second_version(2, TWO_PORT, "[Two-Port Data Order] 21_12\n"), TWO),
    "rows.s2p": (second_version(2, data(TWO), "[Two-Port Data Order] 12_21\n"), TWO),
    "informed.ts": (second_version(4, data(S), "[Begin Information]\nx\n[End Information]\n"), S),
    "lower.ts": (
        second_version(4, data(EVEN, keep=lambda r, c: c <= r), "[Matrix Format] Lower\n"),
        EVEN,
    ),
    "upper.ts": (
        second_version(
            2,
            data(EVEN[:2, :2], keep=lambda r, c: c >= r),
            "[Two-Port Data Order] 21_12\n[Matrix Format] Upper\n",
        ),
        EVEN[:2, :2],
    ),
}


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("name", FILES)
def test_every_version_and_form_gives_the_same_network(tmp_path, name, encoding):
    text, expected = FILES[name]
    (path := tmp_path / name).write_text(text, encoding, newline="\r\n")
    found, hz = read_touchstone(path)
    assert found == pytest.approx(expected) and hz.tolist() == [2400e6, 2401e6, 2402e6]
    assert read_channel(path, ports="2:1").ravel() == pytest.approx(expected[1, 0])
    with pytest.raises(InputError, match=r"Touchstone.*testbed solve"):
        read_capture(path)


def test_ports_choose_the_stations_and_the_users(tmp_path):
    (path := tmp_path / "a.s4p").write_text(FILES["RI.s4p"][0])
    band = read_channel_file(path, ports="3-4:2,1", cells=2, select="subcarriers=1:")
    assert pytest.approx(S[2:, None, [1, 0], 1:]) == band.uplink
    assert (band.centre_hz + band.subcarrier_hz).tolist() == [2401e6, 2402e6]
    for ports in ("1,2", "1:1", "0:1", "1:5", "1:2:3", "a:b", "2-1:3"):
        with pytest.raises(InputError, match="as in --ports 1,2:3,4"):
            read_channel(path, ports=ports)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.s1p", "# MHz S RI R 50\n1 .1 .2\n2 .1 .2", "a reflection, and no channel"),
        ("a.s2p", "# MHz S RI R 50\n1 .1 .2\n2 .1 .2\n3 .1 .2", "do not make 3 frequencies"),
        ("a.s2p", f"# MHz S RI R 50\n{TWO_PORT}\n{TWO_PORT}", "do not"),
        ("a.s2p", f"# MHz S RI R 50\n{TWO_PORT[:-40]}", "cut short"),
        ("a.s2p", f"# MHz S RI R 50\n{TWO_PORT} n/a", "line 4"),
        ("a.s2p", f"# MHz Y RI R 50\n{TWO_PORT}", "Y-parameters"),
        ("a.s2p", f"# measured today\n{TWO_PORT}", "line 1.*not an option line"),
        ("a.s2p", TWO_PORT, "no option line"),
        ("a.txt", f"! a comment\n# MHz S RI R 50\n{TWO_PORT}", r"End it in \.s2p"),
        ("a.ts", second_version(4, data(S)).replace("ies] 3", "ies] 4"), "do not make 4"),
        ("a.ts", second_version(4, data(S), "[Mixed-Mode Order] D1,2 D3,4\n"), "single-ended"),
    ],
)
def test_what_would_be_misread_is_refused(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=message):
        read_channel(tmp_path / name)


def test_without_scikit_rf_the_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "skrf.io.touchstone", None)
    (tmp_path / "a.s4p").write_text(FILES["RI.s4p"][0])
    with pytest.raises(InputError, match=r"comp-testbed\[touchstone\]"):
        read_channel(tmp_path / "a.s4p")
