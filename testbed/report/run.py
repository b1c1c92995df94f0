"""Writing a run's report.html, from its folder alone."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np

from testbed.bench.schema import Bench
from testbed.compat.files import uncounted_filter_notes
from testbed.errors import InputError, StorageError
from testbed.model.network import DIRECTIONS, Direction
from testbed.model.results import (
    TOLERANCE_DB,
    DirectionResult,
    RoundArrays,
    RoundResult,
    RunResult,
    UserResult,
)
from testbed.records.comparison import standings
from testbed.records.result import describe_converters, describe_retakes
from testbed.records.run import Run, arrays_of, open_run, result_of
from testbed.records.tables import grouped
from testbed.report import band_figures
from testbed.report import run_figures as figures
from testbed.report.comparison import comparison_blocks
from testbed.report.data import data_blocks
from testbed.report.page import CAPTIONS, Block, Mark, Notice, Page, Picture, Table, Tile
from testbed.report.provenance import setup_blocks, status_marks
from testbed.report.style import counted, number

SHOWCASE = "edge"  # the built-in bench of the demo's second run, and the name of its folder
_MOST_MISSES = 8  # the number of missed targets that the head of the page lists
_OUTCOMES = {True: Mark("met", "good"), False: Mark("missed", "bad"), None: Mark("off")}
_NO_CALIBRATION = "No stored calibration was used."
_RADIOS = {
    "simulated": "The radios and the air were simulated: nothing was transmitted.",
    "emulated": "The real driver ran against emulated radios on simulated air: nothing was "
    "transmitted.",
    "hardware": "Measured on real radios.",
}


def write_report(folder: Path, out: Path | None = None) -> Path:
    """Write report.html and figures/ into `out`, by default the run's folder. Return the page."""
    run = open_run(folder)
    result, bench = result_of(run), run.bench
    if not isinstance(result, RunResult):
        raise InputError(
            f"{run.folder} holds a {run.kind}, not a run. `testbed report` draws either."
        )
    unit = "dBm" if result.power_units == "calibrated" else "nominal dBm"
    damaged = [path.relative_to(run.folder).as_posix() for path in run.verify()]
    marks = [*status_marks(run), Mark("Damaged", "bad")] if damaged else status_marks(run)
    title = f"{counted(len(damaged), 'file')} damaged or missing; this page shows the rest"
    notices = [_incomplete(result), Notice(title, _abridged_lines(damaged), "bad")]
    sections: dict[str, Sequence[Block]] = {}
    tiles = []
    if result.rounds:
        last, arrays = result.rounds[-1], None
        with suppress(StorageError):  # the page already names the damaged files
            arrays = arrays_of(run, last.round)
        misses, tiles = _misses(last), _tiles(last, unit)
        title = f"{counted(len(misses), 'target')} missed"
        notices.append(Notice(title, _abridged_lines(misses, _MOST_MISSES), "bad"))
        notes = [*last.notes, *uncounted_filter_notes(result, bench)]
        notices.append(Notice("Notes", notes, "warn"))
        split = Picture.of("run", "split", partial(figures.split_figure, last, bench))
        sections = {
            "Trials": list(_trials(result, unit)),
            "SINR": list(_sinr(last, bench)),
            "Methods compared": list(_compared(result, unit)),
            **_showcase(run),
            "Across the band": list(_band(last, arrays, bench, unit)),
            "Data": list(_data(result, last, arrays)),
            "What limits the SINR": [split] if _is_predicted(last) else [],
            "Rounds": list(_rounds(result.rounds, unit)),
            "Power": list(_power(last, bench, unit)),
            "Channel": list(_channel(last, arrays, bench)),
            "Spectra": [_spectra(arrays, bench)] if arrays else [],
        }
    use = result.calibration
    used = Notice("Records used", use.used) if use and use.used else _NO_CALIBRATION
    ignored = Notice("Records ignored", use.ignored if use else (), "warn")
    sections["Calibration"] = [used, ignored]
    sections["Set-up"] = setup_blocks(run, _settings(result, bench))
    page = Page(result.bench, _summary(run, result), sections.items(), marks, notices, tiles)
    return page.write(out or run.folder)


def _summary(run: Run, result: RunResult) -> str:
    topology = run.bench.topology
    users = counted(topology.users_per_cell, "user")
    antennas = counted(topology.antennas_per_cell, "antenna")
    sizes = f"with {users}, and stations of {antennas}"
    if topology.is_equal:
        sizes = f"each with {users} and a station of {antennas}"
    channel = f" Channel: {result.channel_source.rstrip('.')}." if result.channel_source else ""
    return (
        f"{counted(topology.cells, 'cell')}, {sizes}; {describe_converters(result)}; "
        f"method {_method(result)}. {_RADIOS[result.radio_kind]}{channel}"
    )


def _incomplete(result: RunResult) -> Notice:
    """Return the notice that says why the run is incomplete. It is empty for a complete run."""
    done = f"{result.rounds_done} of {counted(result.rounds_asked, 'round')} finished"
    unknown_cause = "It was killed, its disk filled up, or it is still going."
    if any(record.trial for record in result.rounds):
        done = f"{counted(result.rounds_done, 'round')} finished"
    else:
        unknown_cause += " --resume goes on with it."
    reasons = [] if result.status == "complete" else [result.error or unknown_cause]
    return Notice(f"This run is incomplete: {done}", reasons, "bad")


def _misses(record: RoundResult) -> list[str]:
    lines = []
    for way in DIRECTIONS:
        for user in (user for user in record.of(way).users if user.met is False):
            got = "not measured" if user.measured_db is None else f"{number(user.measured_db)} dB"
            cause = f" Likely cause, {user.cause.rstrip('.')}." if user.cause else ""
            target = number(user.target_db)
            lines.append(f"{user.name}, {way}: {got}, for a target of {target} dB.{cause}")
    return lines


def _tiles(record: RoundResult, unit: str) -> list[Tile]:
    met = _targets_met(record)
    return [
        Tile("Targets met", met.text, f"in round {record.round}", met.tone),
        Tile("Furthest from target", _furthest_db(record, *DIRECTIONS), "dB, measured − target"),
        *(_power_tile(way, record.of(way), unit) for way in DIRECTIONS),
    ]


def _power_tile(direction: str, part: DirectionResult, unit: str) -> Tile:
    if (without_dbm := part.total_power_without_added_noise_dbm) is not None:
        unit += f"; {number(without_dbm, 1)} without the added noise"
    return Tile(f"Total {direction} power", number(part.total_power_dbm, 1), unit)


def _sinr(record: RoundResult, bench: Bench) -> Iterator[Block]:
    prediction = CAPTIONS["run"]["prediction"] if _is_predicted(record) else ""
    facts = {"round": record.round, "prediction": prediction, "tolerance_db": TOLERANCE_DB}
    yield Picture.of("run", "sinr", partial(figures.sinr_figure, record, bench), **facts)
    for way in DIRECTIONS:
        with_bursts = any(user.excluded_share for user in record.of(way).users)
        rows = [_user_row(user, with_bursts) for user in record.of(way).users]
        yield Table(f"{way.capitalize()}, user by user", rows, (0, 1))
    if len(misses := _misses(record)) > _MOST_MISSES:
        yield Table("Every miss", [{"": line} for line in misses])


def _user_row(user: UserResult, with_bursts: bool) -> dict[str, str | Mark]:
    bursts = {
        "Left out (%)": number(100 * (user.excluded_share or 0), 0),
        "Ungated (dB)": number(user.ungated_db),
    }
    return {
        "User": user.name,
        "Cell": user.cell or "–",
        "Target (dB)": number(user.target_db),
        "Model (dB)": "" if user.model_db is None else number(user.model_db),
        "Predicted (dB)": "" if user.predicted_db is None else number(user.predicted_db),
        "Measured (dB)": "not measured" if user.measured_db is None else number(user.measured_db),
        "95 % interval (dB)": " to ".join(map(number, user.interval_db or [None])),
        **(bursts if with_bursts else {}),
        "Power (dBm)": number(user.power_dbm, 1),
        "Outcome": _OUTCOMES[user.met],
    }


def _trials(result: RunResult, unit: str) -> Iterator[Block]:
    trials = [record.trial for record in result.rounds if record.trial]
    if not trials:
        return
    yield f"The other sections show round {result.rounds[-1].round}, which was the last."
    yield from comparison_blocks(standings([result]), unit, "trials-")
    shared = grouped(trials, lambda trial: trial.sounded_in_round)
    rows: list[dict[str, str | Mark]] = [
        {"Sounded in round": str(first), "Trials": "; ".join(dict.fromkeys(t.name for t in own))}
        for first, own in shared.items()
    ]
    yield Table("The trials that shared each sounding", rows, (0, 1))


def _compared(result: RunResult, unit: str, prefix: str = "") -> Iterator[Block]:
    if result.compared and not any(record.trial for record in result.rounds):
        yield "Each method was solved on the same sounding, and measured in turn."
        yield from comparison_blocks(standings([result]), unit, prefix)


def _showcase(run: Run) -> dict[str, list[Block]]:
    """Return the section on the second run that the demo keeps in its folder, if there is one."""
    with suppress(InputError, StorageError):
        result = result_of(second := open_run(run.folder / SHOWCASE))
        if isinstance(result, RunResult) and result.rounds:
            lead = (
                f"A second run, in the folder {SHOWCASE}, has the users near the cells' border, "
                f"and sends data. {_summary(second, result)}"
            )
            data = _data(result, result.rounds[-1], arrays_of(second))
            pictures = [each.renamed(f"{SHOWCASE}-") for each in data if isinstance(each, Picture)]
            notes = Notice("Notes", result.notes, "warn")
            compared = _compared(result, "nominal dBm", f"{SHOWCASE}-")
            return {"Where coordination pays": [lead, *compared, notes, *pictures]}
    return {}


def _band(
    record: RoundResult, arrays: RoundArrays | None, bench: Bench, unit: str
) -> Iterator[Block]:
    if arrays and bench.plan.band.wideband:
        draw = partial(band_figures.subcarrier_figure, record, arrays.solution, bench, unit)
        yield Picture.of("run", "subcarriers", draw)


def _data(result: RunResult, record: RoundResult, arrays: RoundArrays | None) -> Iterator[Block]:
    if result.modulation:
        stored = arrays.constellations if arrays else None
        shown = {
            way.capitalize(): (record.of(way), stored.of(way) if stored else None)
            for way in DIRECTIONS
        }
        yield from data_blocks(result.modulation, shown)


def _rounds(rounds: Sequence[RoundResult], unit: str) -> Iterator[Block]:
    if len(rounds) < 2:
        return
    if not any(record.trial for record in rounds):  # a curve would join unrelated trials
        yield Picture.of("run", "rounds", partial(figures.rounds_figure, rounds, unit))
    # What holds for every round is said once, at the head of the page.
    common_notes = set.intersection(*(set(record.notes) for record in rounds))
    rows: list[dict[str, str | Mark]] = [
        {
            "Round": str(record.round),
            "Trial": record.trial.name if record.trial else "",
            "Sounded": "yes" if record.sounded else "no",
            "Furthest uplink (dB)": _furthest_db(record, "uplink"),
            "Furthest downlink (dB)": _furthest_db(record, "downlink"),
            "Total uplink (dBm)": number(record.uplink.total_power_dbm),
            "Total downlink (dBm)": number(record.downlink.total_power_dbm),
            "Met": _targets_met(record),
            "Retakes": describe_retakes(record),
            "Notes": " ".join(note for note in record.notes if note not in common_notes),
        }
        for record in rounds
    ]
    yield Table("Every round", rows, (0, 1, 2, 8, 9))


def _power(record: RoundResult, bench: Bench, unit: str) -> Iterator[Block]:
    yield (
        "Powers rest on a calibration against a power meter."
        if unit == "dBm"
        else "Powers are nominal: they come from each board's typical output, not from a power "
        "meter, so a real radio can differ by several dB. SINR does not depend on this."
    )
    yield Picture.of("run", "user-power", partial(figures.user_power_figure, record, bench, unit))
    if record.downlink.antenna_power_dbm:
        draw = partial(figures.antenna_power_figure, record, bench, unit)
        yield Picture.of("run", "antenna-power", draw)


def _channel(record: RoundResult, arrays: RoundArrays | None, bench: Bench) -> Iterator[Block]:
    channel, real = arrays.channel if arrays else None, bench.topology.antenna_mask
    if channel:
        all_detected = channel.H[real].all() and channel.H_downlink[real].all()
        blanks = "" if all_detected else CAPTIONS["run"]["blanks"]
        draw = partial(figures.channel_figure, channel, bench)
        yield Picture.of("run", "channel", draw, blanks=blanks)
    if undetected := _abridged_lines(record.unheard_links):
        yield Notice("Too weak to hear, and taken as zero", [", ".join(undetected)])
    if channel and bench.plan.band.wideband:
        draw = partial(band_figures.delay_figure, channel, bench)
        yield Picture.of("run", "delays", draw, resolution_ns=2e9 / np.ptp(channel.subcarrier_hz))
    elif arrays and channel:
        draw = partial(band_figures.flatness_figure, channel, arrays.solution, bench)
        yield Picture.of("run", "flatness", draw)


def _spectra(arrays: RoundArrays, bench: Bench) -> Block:
    spectra = arrays.spectra
    if not (spectra and spectra.uplink_spectra_dbfs.size and spectra.downlink_spectra_dbfs.size):
        return "There are none: this round's samples were not kept."
    draw = partial(band_figures.spectra_figure, spectra, bench)
    offset_hz = bench.plan.centre_hz - bench.plan.carrier_hz
    return Picture.of("run", "spectra", draw, offset_mhz=offset_hz / 1e6)


def _settings(result: RunResult, bench: Bench) -> dict[str, str | None]:
    rf, timing_s = bench.rf, result.rounds[-1].timing_s if result.rounds else {}
    betas = ", ".join(dict.fromkeys(f"{beta:.4g}" for beta in result.beta if beta))
    quantizer = f", {result.quantizer}, β = {betas}" if betas else ""
    in_use = f"{bench.plan.band.axis_length} of {result.subcarriers} in use"
    return {
        "Signal": f"{rf.symbol_rate_hz / 1e6:g} MS/s, LO at {rf.carrier_hz / 1e6:.9g} MHz, "
        f"radios at {bench.plan.sample_rate_hz / 1e6:g} MS/s",
        "Subcarriers": in_use if result.subcarriers > 1 else None,
        "Data": result.modulation and f"{result.modulation.upper()} on OFDM, uncoded",
        "Connection": f"{rf.connection}, at most {number(rf.max_power_dbm, 1)} dBm per antenna",
        "Stations": describe_converters(result) + quantizer,
        "Method": _method(result),
        "Sounding": f"{bench.experiment.sounding}; downlink {bench.experiment.downlink}",
        "Channel": result.channel_source,
        "Impairments": result.impairments,
        "Added noise": f"{result.added_noise_db:g} dB" if result.added_noise_db else None,
        "Seed": str(result.seed),
        "Last round took": ", ".join(f"{stage} {number(s)} s" for stage, s in timing_s.items()),
    }


def _method(result: RunResult) -> str:
    remarks = {
        "with the objective peak": result.objective == "peak",
        "ignoring quantisation": result.ignore_quantization,
        "untrimmed": not result.trim,
    }
    return ", ".join([result.method, *(remark for remark, holds in remarks.items() if holds)])


def _is_predicted(record: RoundResult) -> bool:
    # The distributed method has no prediction, since no single place knows the whole channel.
    return any(user.split for user in record.uplink.users)


def _targets_met(record: RoundResult) -> Mark:
    met = [bool(u.met) for way in DIRECTIONS for u in record.of(way).users if not u.off]
    return Mark(f"{sum(met)} of {len(met)}", "good" if all(met) else "bad")


def _furthest_db(record: RoundResult, *directions: Direction) -> str:
    """Return measured − target, for the user who is furthest from it."""
    errors = np.concatenate([figures.error_db(record, way) for way in directions])
    errors = errors[[not u.off for way in directions for u in record.of(way).users]]
    if np.isnan(errors).any() or not errors.size:
        return "not measured"
    return number(errors[np.argmax(abs(errors))], signed=True)


def _abridged_lines(lines: Sequence[str], most: int = 12) -> list[str]:
    return [*lines[:most], f"and {len(lines) - most} more"] if len(lines) > most else list(lines)
