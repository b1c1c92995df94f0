"""What notebooks need of the API, and the two that ship."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient

import testbed
from testbed.report.run import write_report
from tests.trials import edited, errors_db, users_of

NOTEBOOKS = sorted((Path(__file__).parents[2] / "notebooks").glob("*.ipynb"))


def test_a_session_opens_and_closes_without_a_block(tmp_path):
    session = testbed.Session("link", out=tmp_path).open()
    session.push(session.solve())
    session.measure()
    assert session.close() is session.close() is session.result
    assert testbed.open_run(tmp_path).complete
    with pytest.raises(testbed.InputError, match="open"):
        session.sound()


def test_a_session_that_is_left_open_closes_with_python(tmp_path):
    code = "import testbed; s = testbed.Session('link', out='a').open(); s.sound()"
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True, timeout=120)
    assert testbed.open_run(tmp_path / "a").complete


def test_solve_takes_other_targets_and_methods_for_one_call(tmp_path):
    with testbed.Session("pluto", out=tmp_path) as session:
        for asked, target_db in [
            ({"target_db": 2}, [2, 2]),
            ({"target_db": [0, 3], "method": "zf"}, [0, 3]),
            ({}, [5, 5]),
        ]:
            solution = session.solve(**asked)
            assert solution.method == asked.get("method", "optimal")
            session.push(solution)
            assert np.abs(users_of(session.measure(), "measured_db") - target_db).max() < 0.3
        with pytest.raises(testbed.InfeasibleError):
            session.solve(target_db=40)
        with pytest.raises(testbed.InputError, match="did you mean zf"):
            session.solve(method="zff")
    rounds = testbed.replay(tmp_path)["rounds"]
    assert [each["uplink"].get("method") for each in rounds] == [None, "zf", None]
    assert max(abs(each["uplink"]["solver_difference_db"]) for each in rounds) < 0.01


@pytest.mark.parametrize(
    ("name", "settings"), [("pluto", {}), ("lab", {"modulation": "qpsk", "radios": "simulated"})]
)
def test_a_user_is_turned_off_and_on_again_on_one_sounding(name, settings, tmp_path, cli):
    with testbed.Session(name, out=tmp_path / "run", **settings) as session:
        solution = session.solve()
        power, precoders = solution.uplink_power.copy(), solution.precoders.copy()
        power[0, 0], precoders[0, :, 0] = 0, 0
        session.push(solution)
        session.measure()
        session.push(replace(solution, uplink_power=power, precoders=precoders))
        off = session.measure()
    assert not off["sounded"] and not any(off[way]["retakes"] for way in ("uplink", "downlink"))
    user = off["uplink"]["users"][0]
    assert [user[key] for key in ("met", "measured_db", "power_dbm", "cause")] == [None] * 4
    predicted_db, measured_db = (
        users_of(off, key)[:, 1:] for key in ("predicted_db", "measured_db")
    )
    assert measured_db == pytest.approx(predicted_db, abs=0.3)
    assert errors_db(off)[:, 1:].mean() > 0
    again = testbed.replay(tmp_path / "run")
    assert users_of(again, "measured_db")[:, 1:] == pytest.approx(measured_db, abs=1e-3)
    assert "<td>own weights</td>" in session.result._repr_html_()
    assert ">off<" in write_report(tmp_path / "run").read_text()
    assert "nan" not in cli("replay", "run").stdout
    cli("export", "run")


def test_results_show_as_tables_and_names_stay_text():
    bench = edited("link", user={"name": "<b>x"})
    with testbed.Session(bench, record=False) as session:
        channels, solution = session.sound(), session.solve()
        session.push(solution)
        user = session.measure()["downlink"]["users"][0]
    shown = session.result._repr_html_()
    assert f"<td>{user['measured_db']:.2f}</td>" in shown and "&lt;b&gt;x" in shown
    assert f"{10 * np.log10(solution.uplink_power.item()):.2f}" in solution._repr_html_()
    assert f"{20 * np.log10(abs(channels.uplink.item())):.2f}" in channels._repr_html_()


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_the_notebooks_run_and_show_tables_and_figures(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=200, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert {"text/html", "image/png"} <= {kind for each in outputs for kind in each.get("data", ())}
