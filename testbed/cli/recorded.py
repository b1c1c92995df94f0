"""The commands that work on recorded runs: `replay`, `report`, `compare` and `export`."""

import shlex
from pathlib import Path
from typing import Annotated

import testbed
from testbed.cli.options import Given
from testbed.cli.output import print_answer, print_json, print_table, progress, say
from testbed.errors import InputError


def replay(
    run: Path,
    settings: Annotated[Given, "bits quantizer method"],
    combiners: Path | None = None,
    target_db: str | None = None,
    out: Path | None = None,
    as_json: bool = False,
) -> None:
    """Recompute a run from its captures, or ask what-ifs of its uplink."""
    from testbed.cli.summary import print_result
    from testbed.records.channels import read_combiners
    from testbed.records.files import commit_json, new_folder

    if target_db is not None:
        folder = shlex.quote(str(run))
        raise InputError(
            "another target means other powers, which were never sent. To simulate it on the "
            f"recorded channel: testbed run {folder} --radios simulated --channel {folder} "
            f"--target-db {target_db}"
        )
    if out and out.resolve().is_relative_to(run.resolve()):
        raise InputError(f"--out {out} is inside the run, which is never altered. Give another.")
    with progress() as show:
        own = read_combiners(combiners) if combiners else None
        result = testbed.replay(run, combiners=own, progress=show, **settings)
    if out:
        commit_json(new_folder(out, "replay") / "result.json", result)
    if as_json:
        print_json(result)
    else:
        print_result(result)
    if result.constellations and out:
        from testbed.report.data import write_replay_report

        say(f"Report: {write_replay_report(testbed.open_run(run), result, out)}")
    elif result.constellations:
        say("--out DIR draws the constellations, beside the recorded ones.")


def report(run: Path, out: Path | None = None, as_json: bool = False) -> None:
    """Write report.html and its figures, into the run's folder or into --out."""
    from testbed.records.files import new_folder
    from testbed.records.survey import SURVEY
    from testbed.records.sweep import MANIFEST
    from testbed.report.calibration import write_calibration_report
    from testbed.report.run import write_report
    from testbed.report.survey import write_survey_report
    from testbed.report.sweep import write_sweep_report

    folder, write = run, write_survey_report
    if (run / MANIFEST).exists():
        write = write_sweep_report
    elif not (run / SURVEY).exists():
        opened = testbed.open_run(run)
        folder = opened.folder
        write = write_report if opened.kind == "run" else write_calibration_report
    if out is not None and out.resolve() != folder.resolve():
        new_folder(out, "report")
    path = write(folder, out)
    print_answer(as_json, str(path), report=path)


def compare(runs: list[Path], out: Path | None = None, as_json: bool = False) -> None:
    """Set stored runs side by side, and say what differs between their benches."""
    from testbed.cli.summary import print_standings
    from testbed.records.comparison import RunComparison
    from testbed.records.files import new_folder
    from testbed.report.comparison import write_comparison_report

    comparison = RunComparison.of(runs)
    page = write_comparison_report(comparison, new_folder(out, "compare"))
    if as_json:
        return print_json({**comparison.as_json(), "report": page})
    kinds = dict.fromkeys(
        f"{r.radio_kind} radios, {r.power_units} powers" for r in comparison.results
    )
    print(f"{len(runs)} runs: {'; '.join(kinds)}")
    if rows := comparison.difference_rows():
        print_table("What differs", ["Key", *comparison.runs], rows)
    else:
        print("Their benches are the same.")
    print_standings(comparison.standings())
    for note in comparison.notes():
        print(f"Note: {note}")
    print(f"Report: {page}")


def export(run: Path, out: Path | None = None, as_json: bool = False) -> None:
    """Write a run's results as CSV and MAT files, into RUN/export or into --out."""
    from testbed.records.export import export_run, left_out
    from testbed.records.files import new_folder

    opened = testbed.open_run(run)
    folder = opened.folder / "export" if out is None else new_folder(out, "export")
    files, damaged = export_run(opened, folder), left_out(opened)
    if not opened.complete:
        say(f"{opened.folder} is incomplete: these are its finished rounds.")
    for path in damaged:
        say(f"{path} is damaged: what it held is left out.")
    text = "\n".join(map(str, files))
    print_answer(as_json, text, files=files, rounds=len(opened.rounds), damaged=damaged)
