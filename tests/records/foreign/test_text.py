"""Text and tables as people save them."""

import numpy as np
import pytest

from testbed._text import read_text
from testbed.errors import InputError
from testbed.records.foreign.capture import read_capture, read_pilot

VALUES = np.array([1.5 - 2j, -0.25 + 0.001j, 3 + 4.5j, -7 - 8j, 0.5 + 9j, 2 - 1.25j])


def rows(form, separator="\n"):
    return separator.join(form.format(r=v.real, i=v.imag, n=n) for n, v in enumerate(VALUES))


def save(tmp_path, text, encoding="utf-8"):
    path = tmp_path / "samples.csv"
    path.write_bytes(text.encode(encoding))
    return path


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-be"]
)
def test_encodings_and_line_endings_give_the_same_text(tmp_path, encoding, newline):
    text = f"Größe in µV\nreal,imag\n{rows('{r},{i}')}\n"
    path = save(tmp_path, text.replace("\n", newline), encoding)
    assert read_text(path) == text
    assert np.array_equal(read_capture(path).read()[0], VALUES)


def test_text_that_cannot_be_trusted_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"line 2: byte 0xB5.*UTF-8"):
        read_text(save(tmp_path, "a\nµ", "cp1252"))
    with pytest.raises(InputError, match="binary"):
        read_text(save(tmp_path, "\x01\x02\x00\x00\x00\xff", "latin-1"))
    with pytest.raises(InputError, match="limit"):
        read_text(save(tmp_path, "abc"), max_bytes=2)
    with pytest.raises(InputError, match="folder"):
        read_text(tmp_path)
    with pytest.raises(InputError, match="no such file"):
        read_text(tmp_path / "absent")


TABLES = {
    "no header": rows("{r},{i}"),
    "blanks": rows("  {r:.4e}   {i:.4E}"),
    "tabs and decimal commas": rows("{r}\t{i}").replace(".", ","),
    "semicolons": "sep=;\nRe;Im\n" + rows("{r};{i};").replace(".", ",") + "\n;;\n",
    "quoted decimal commas": rows('"{r}"|"{i}"').replace(".", ",").replace("|", ","),
    "titles": "Capture of 3 May\nRate,1000000\n\nI,Q\nV,V\n" + rows("{r}, {i}", "\n\n"),
    "header in a comment": "# IMAG REAL\n" + rows("{i} {r}"),
    "time column": "Time (s),Q (V),I (V)\n" + rows("{n}e-6,{i},{r}"),
    "unnamed index": rows("{n},{r},{i}"),
    "pandas": ",0,1\n" + rows("{n},{r},{i}"),
    "labels": "when,real,imag\n" + rows("12:00:0{n},{r},{i}"),
    "matlab": rows("{r}{i:+}i"),
    "matlab row": rows("{r}{i:+}I", ","),
    "spaced": rows("{r} + {i}j").replace("+ -", "- "),
    "numpy": rows(" ({r:.6e}{i:+.6e}j)"),
    "old numpy": rows("({r}+{i}j)"),
    "c++": rows("({r},{i})"),
    "full width": rows("{r},{i}").replace(".", "．").replace("5", "５"),
    "typographic minus": rows("{r},{i}").replace("-", "−"),
    "complex with decimal commas": rows("{r}{i:+}i").replace(".", ","),
    "two rows": rows("{r}", " ") + "\n" + rows("{i}", " "),
}


@pytest.mark.parametrize("name", TABLES)
def test_every_spelling_gives_the_same_samples(tmp_path, name):
    assert np.array_equal(read_capture(save(tmp_path, TABLES[name])).read(), [VALUES])


@pytest.mark.parametrize("separator", ["\t", ",", ", ", ";"])
def test_a_vsa_recording_gives_its_rate(tmp_path, separator):
    head = "InputCenter1|2.4e9\nXDelta|0.00000001627604167\nXDomain|2\nNextItemArray[4]\nY|\n"
    text = (head + "1|2\n3|4\n5|6\n8|7\n2|2\n").replace("|", separator)
    capture = read_capture(save(tmp_path, text))
    assert capture.rate_hz == 61.44e6
    assert capture.read().tolist() == [[1 + 2j, 3 + 4j, 5 + 6j, 8 + 7j, 2 + 2j]]
    with pytest.raises(InputError, match="a spectrum"):
        read_capture(save(tmp_path, text.replace(f"n{separator}2", f"n{separator}1")))


def test_a_title_of_numbers_is_not_dropped_in_silence(tmp_path):
    capture = read_capture(save(tmp_path, "1.5 2.5 3.5\n" + rows("{r} {i}")))
    assert np.array_equal(capture.read(), [VALUES]) and "from line 1" in capture.notes[0]


def test_a_code_page_cannot_change_numbers(tmp_path):
    path = save(tmp_path, "Größe in µV\n" + rows("{r},{i}"), "cp1252")
    assert np.array_equal(read_capture(path).read(), [VALUES])


def test_columns_pair_by_their_names(tmp_path):
    path = save(tmp_path, "I1,I2,Q1,Q2\n" + rows("{r},{i},{i},{r}"))
    assert np.array_equal(read_capture(path).read(), [VALUES, 1j * VALUES.conj()])


def test_a_long_table_is_read_whole(tmp_path):
    counts = np.random.default_rng(0).integers(-2048, 2048, (40_000, 2))
    path = save(tmp_path, "\n".join(f"{i},{q}" for i, q in counts))
    assert np.array_equal(read_capture(path).read()[0], counts @ [1, 1j])


def test_a_real_pilot_may_have_decimal_commas(tmp_path):
    path = save(tmp_path, "0,5\n-0,25\n1,05\n")
    assert np.array_equal(read_pilot(path).read(), [[0.5, -0.25, 1.05]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("real,imag\n1,2\n\n3,NaN\n5,-6\n", "line 4, column 2: NaN"),
        ("real,imag\n1,2\n3,x\n5,-6\n", 'line 3, column 2: "x"'),
        ("real,imag\n1.2.3,2\n3,4\n5,-6\n", "line 2, column 1"),
        ("real,imag\n1,2\n3\n5,-6\n", "line 3.*1 columns"),
        ("1,5;2,5\n1,5;2,5\n1.500;2,5\n", "line 3.*decimal comma"),
        ("1,5\n-2,25\n3,75\n", "two integers or one number"),
        ("real,imag\nabout 1,2\n3,4\n5,-6\n", "line 2, column 1"),
        ("n/a,2\n3,4\n5,-6\n", "line 1, column 1"),
        ("real,imag\n1,2\n3,4\n5,(6)\n", "line 4, column 2"),
        ("1,2-,3,4\n1,2-,3,4\n1,2,3,4\n", "line 1, column 2"),
        ("I1,Q1,I2\n1,2,3\n", "2 real and 1 imaginary"),
        ("magnitude,phase\n1,2\n3,-4\n", "magnitudes"),
        ("real,imag\n", "no rows of numbers"),
        ("1\n2\n4\n-3\n", "not IQ"),
    ],
)
def test_bad_tables_are_refused_by_position(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read_capture(save(tmp_path, text))
