"""The sections of a run's report that show what was measured."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from testbed.bench.schema import Bench
from testbed.model.results import TOLERANCE_DB
from testbed.model.topology import DIRECTIONS
from testbed.records.sealed import Arrays, Record
from testbed.report import channel_figures, user_figures
from testbed.report.page import Block, Mark, Notice, Picture, Section, Table, number
from testbed.report.round_figure import error_db, rounds_figure
from testbed.report.style import render

MOST_MISSES = 8  # that are listed at the head of the page
_MOST_UNFOLDED = 12  # rows of a table
_PREDICTION = (
    "The prediction comes from the sounded channel; the flat model is the paper's, with a flat "
    "channel and uncorrelated quantisation distortion. "
)


def _is_predicted(record: Record) -> bool:
    """The distributed method has no one place that knows the channel."""
    return any(user.get("split") for user in record["uplink"]["users"])


def sinr_section(record: Record, bench: Bench) -> Section:
    cells = len(bench.cells)
    sinr = _picture(
        "sinr",
        partial(user_figures.sinr_figure, record, cells),
        f"Round {record['round']}. Measured SINR comes from the received samples. "
        f"{_PREDICTION if _is_predicted(record) else ''}"
        f"A target counts as met down to {TOLERANCE_DB:g} dB under it.",
    )
    tables = [_user_table(direction, record[direction]["users"]) for direction in DIRECTIONS]
    if len(missed := misses(record)) > MOST_MISSES:
        tables.append(Table("Every miss", [""], [[line] for line in missed], folded=True))
    return Section("SINR", [sinr, *tables])


def split_section(record: Record, bench: Bench) -> Section:
    if not _is_predicted(record):
        return Section("What limits the SINR", [])
    caption = (
        "What each user's signal competes with, as predicted. Dispersion is what a channel that "
        "is not flat smears across symbols."
    )
    draw = partial(user_figures.split_figure, record, len(bench.cells))
    return Section("What limits the SINR", [_picture("split", draw, caption)])


def power_section(record: Record, bench: Bench, unit: str) -> Section:
    blocks: list[Block] = [
        "Powers rest on a calibration against a power meter."
        if unit == "dBm"
        else "Powers are nominal: they come from each board's typical output, not from a power "
        "meter, so a real radio can differ by several dB. SINR does not depend on this.",
        _picture(
            "user-power",
            partial(user_figures.user_power_figure, record, len(bench.cells), unit),
            "What each user sends, and what its station sends to it.",
        ),
    ]
    if power := record["downlink"].get("antenna_power_dbm"):
        names = [station.name for station in bench.stations]
        draw = partial(user_figures.antenna_power_figure, np.array(power, float), names, unit)
        caption = "The mean power that each antenna of each station sends."
        blocks.append(_picture("antenna-power", draw, caption))
    return Section("Power", blocks)


def channel_section(record: Record, arrays: Arrays, bench: Bench) -> Section:
    blocks: list[Block] = []
    if {"H", "H_downlink"} <= arrays.keys():
        draw = partial(channel_figures.channel_figure, arrays, bench)
        caption = "The estimated gain between each user and each station."
        if not (arrays["H"].all() and arrays["H_downlink"].all()):
            caption += " A blank is a link that was not heard."
        blocks.append(_picture("channel", draw, caption))
    if unheard := record.get("unheard_links"):
        blocks.append(Notice("Too weak to hear, and taken as zero", [", ".join(first_of(unheard))]))
    if {"response", "response_downlink", "subcarrier_hz", "combiners", "precoders"} <= set(arrays):
        draw = partial(channel_figures.flatness_figure, arrays, bench)
        caption = (
            "Flatness: each user's link through its own beam, across the band, with the sounding's "
            "noise in it. A level line is a flat channel."
        )
        blocks.append(_picture("flatness", draw, caption))
    return Section("Channel", blocks)


def spectra_section(arrays: Arrays, bench: Bench) -> Section:
    keys = ("spectrum_hz", "uplink_spectra_dbfs", "downlink_spectra_dbfs")
    if not all(key in arrays and arrays[key].size for key in keys):
        return Section("Spectra", ["There are none: this round's samples were not kept."])
    caption = (
        "What each radio received during the measurement, at full resolution. The signal sits "
        f"{bench.rf.symbol_rate_hz / 1e6:g} MHz above the LO, give or take the radio's "
        "crystal offset. Peaks near 0 are LO leakage and DC, which the receiver filters out."
    )
    draw = partial(channel_figures.spectra_figure, arrays, bench)
    return Section("Spectra", [_picture("spectra", draw, caption)])


def rounds_section(rounds: Sequence[Record], unit: str) -> Section:
    if len(rounds) < 2:
        return Section("Rounds", [])
    caption = "Each round's distance from the targets, and the total transmit power that it took."
    # What holds for every round is said once, at the head of the page.
    always = set.intersection(*(set(record.get("notes") or ()) for record in rounds))
    rows = []
    for record in rounds:
        met, count = targets_met(record)
        rows.append(
            [
                str(record["round"]),
                "yes" if record.get("sounded") else "",
                *(furthest_db(record, direction) for direction in DIRECTIONS),
                *(number(record[direction].get("total_power_dbm")) for direction in DIRECTIONS),
                Mark(f"{met} of {count}", "good" if met == count else "bad"),
                " ".join(note for note in record.get("notes") or () if note not in always),
            ]
        )
    header = (
        *("Round", "Sounded", "Furthest up (dB)", "Furthest down (dB)"),
        *("Total up (dBm)", "Total down (dBm)", "Met", "Notes"),
    )
    if not any(row[-1] for row in rows):
        rows = [row[:-1] for row in rows]
    table = Table(
        "Every round", header[: len(rows[0])], rows, (0, 1, 7), len(rows) > _MOST_UNFOLDED
    )
    picture = _picture("rounds", partial(rounds_figure, rounds, unit), caption)
    return Section("Rounds", [picture, table])


def targets_met(record: Record) -> tuple[int, int]:
    """How many, and out of how many, in both directions."""
    met = [bool(user.get("met")) for way in DIRECTIONS for user in record[way]["users"]]
    return sum(met), len(met)


def misses(record: Record) -> list[str]:
    lines = []
    for direction in DIRECTIONS:
        for user in record[direction]["users"]:
            if user.get("met"):
                continue
            measured = user.get("measured_db")
            got = "not measured" if measured is None else f"{number(measured)} dB"
            cause = f" Likely cause, {user['cause'].rstrip('.')}." if user.get("cause") else ""
            lines.append(
                f"{user['name']}, {direction}: {got}, for a target of "
                f"{number(user.get('target_db'))} dB.{cause}"
            )
    return lines


def furthest_db(record: Record, *directions: str) -> str:
    """Measured less target, for the user who is furthest from it."""
    errors = np.concatenate([error_db(record, direction) for direction in directions])
    if np.isnan(errors).any():
        return "not measured"
    return number(errors[np.argmax(abs(errors))], signed=True)


def first_of(lines: Sequence[str], most: int = 12) -> list[str]:
    return [*lines[:most], *([f"and {len(lines) - most} more"] if len(lines) > most else [])]


def _user_table(direction: str, users: Sequence[Record]) -> Table:
    header: tuple[str, ...] = (
        *("User", "Cell", "Target (dB)", "Flat model (dB)", "Predicted (dB)", "Measured (dB)"),
        *("95 % interval (dB)", "Power (dBm)", "Outcome"),
    )
    rows = []
    for user in users:
        found = user.get("measured_db") is not None
        rows.append(
            [
                user["name"],
                user.get("cell", ""),
                *(number(user.get(key)) for key in ("target_db", "model_db", "predicted_db")),
                number(user["measured_db"]) if found else "not measured",
                " to ".join(map(number, user.get("interval_db") or ())) if found else "–",
                number(user.get("power_dbm"), 1),
                Mark("met", "good") if user.get("met") else Mark("missed", "bad"),
            ]
        )
    if all(user.get("predicted_db") is None for user in users):
        header, rows = header[:3] + header[5:], [row[:3] + row[5:] for row in rows]
    title = f"{direction.capitalize()}, user by user"
    return Table(title, header, rows, (0, 1), len(rows) > _MOST_UNFOLDED)


def _picture(name: str, draw: Callable[[], Figure], caption: str) -> Picture:
    return Picture(name, render(draw), caption)
