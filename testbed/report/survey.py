"""A survey's report.html, made from its folder alone."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from testbed.model.survey import Candidate, RadioSurvey, Survey
from testbed.records.survey import read_survey
from testbed.report import style
from testbed.report.page import Facts, Mark, Notice, Page, Picture, Section, Table, Tile
from testbed.report.provenance import radio_mark, utc_time

_RADIOS_PER_FIGURE = 8
_MOST_TONES = 200  # the most that the table lists
_COLOURS = {"present": style.GREY, "recommended": style.GREEN}
Draw = Callable[[Axes, Survey, RadioSurvey], None]


def write_survey_report(folder: Path, out: Path | None = None) -> Path:
    """Write report.html and figures/ into `out`, by default `folder`. Return the page."""
    survey = read_survey(folder)
    facts = {
        "Started": utc_time(survey.time_s),
        "Range": f"{_mhz(survey.low_hz)} to {_mhz(survey.high_hz)}",
        "Channels": f"{survey.channel_hz / 1e3:g} kHz wide",
        "Listened": f"{1e3 * survey.listened_s:.0f} ms at each place",
    }
    radios = [
        {"Radio": r.name, "Board": r.board, "Serial": r.serial or "–", "Retakes": str(r.retakes)}
        for r in survey.radios
    ]
    sections: list[Section] = [
        ("Occupancy", _pictures(survey, "occupancy", _draw_occupancy)),
        ("Level", [*_pictures(survey, "level", _draw_level), *_tones(survey)]),
        ("Carriers", [_conditions(role, each) for role, each in survey.candidates.items()]),
        ("Set-up", [Facts(facts), Table("Radios", radios, range(3))]),
    ]
    tiles = [_tile(role, each) for role, each in survey.candidates.items()]
    if (move := survey.move) and survey.present and (move.advised or not survey.present.quiet):
        label = f"A move to {_mhz(move.carrier_hz)} saves"
        detail = "worth making" if move.advised else f"under the {move.needed_db:.1f} dB that pays"
        tiles.append(Tile(label, f"{move.saving_db:.1f} dB", detail))
    notices = [Notice("Notes", [note[0].upper() + note[1:] for note in survey.notes], "warn")]
    marks = [radio_mark(survey.radio_kind)]
    page = Page(f"Survey of {survey.bench}", survey.verdict, sections, marks, notices, tiles)
    return page.write(out or folder)


def _mhz(frequency_hz: float) -> str:
    return f"{frequency_hz / 1e6:.9g} MHz"


def _tile(role: str, candidate: Candidate) -> Tile:
    detail = [f"bursts up to {100 * candidate.occupancy:.1f} % of the time"]
    if candidate.has_tone:
        detail.append("a steady tone")
    if candidate.near_clock_harmonic:
        detail.append("near a multiple of 40 MHz")
    good = candidate.quiet and not candidate.near_clock_harmonic
    label, value = f"{role.capitalize()} carrier", _mhz(candidate.carrier_hz)
    return Tile(label, value, ", ".join(detail), "good" if good else "warn")


def _conditions(role: str, candidate: Candidate) -> Table:
    rows: list[dict[str, str | Mark]] = [
        {
            "Radio": name,
            "Occupancy (%)": style.number(100 * conditions.occupancy, 1),
            "Floor's rise (dB)": style.number(conditions.floor_rise_db, 1),
            "Tones over the noise (dB)": style.number(conditions.tone_db, 1),
        }
        for name, conditions in candidate.radios.items()
    ]
    return Table(f"The worst within the {role} carrier's band, {_mhz(candidate.carrier_hz)}", rows)


def _tones(survey: Survey) -> list[Table]:
    tones = [(radio.name, tone) for radio in survey.radios for tone in radio.tones]
    rows = [
        {
            "Radio": name,
            "Frequency (MHz)": style.number(tone.frequency_hz / 1e6),
            "Power (dBm)": style.number(tone.power_dbm, 1),
        }
        for name, tone in sorted(tones, key=lambda each: -each[1].power_dbm)[:_MOST_TONES]
    ]
    title = "Steady tones"
    if len(tones) > _MOST_TONES:
        title += f", the strongest of {len(tones)}"
    return [Table(title, rows)] if rows else []


def _pictures(survey: Survey, name: str, draw: Draw) -> list[Picture]:
    pictures = []
    for index, first in enumerate(range(0, len(survey.radios), _RADIOS_PER_FIGURE)):
        radios = survey.radios[first : first + _RADIOS_PER_FIGURE]
        picture = Picture.of("survey", name, partial(_figure, survey, radios, draw))
        pictures.append(replace(picture, name=f"{name}-{index + 1}") if index else picture)
    return pictures


def _figure(survey: Survey, radios: Sequence[RadioSurvey], draw: Draw) -> Figure:
    figure, grid = style.panels(1 + 1.15 * len(radios), len(radios), 1, sharex=True, sharey=True)
    for axes, radio in zip(grid, radios, strict=True):
        for role, candidate in survey.candidates.items():
            low, high = (candidate.carrier_hz + np.array([-0.5, 0.5]) * survey.used_hz) / 1e6
            label = f"{role.capitalize()} carrier"
            axes.axvspan(low, high, color=_COLOURS[role], alpha=0.35, lw=0, zorder=1.5, label=label)
        draw(axes, survey, radio)
        axes.set_title(style.literal(radio.name))
        axes.locator_params("y", nbins=3)
    grid[-1].set(xlabel="Frequency (MHz)", xlim=(survey.low_hz / 1e6, survey.high_hz / 1e6))
    grid[-1].ticklabel_format(axis="x", useOffset=False)
    return style.legend_below(figure)


def _draw_occupancy(axes: Axes, survey: Survey, radio: RadioSurvey) -> None:
    most = max(max(each.occupancy) for each in survey.radios)
    axes.stairs(100 * np.array(radio.occupancy), survey.edges_hz / 1e6, fill=True, color=style.BLUE)
    axes.set(ylabel="Time (%)", ylim=(0, max(110 * most, 2)))


def _draw_level(axes: Axes, survey: Survey, radio: RadioSurvey) -> None:
    edges_mhz, bursts = survey.edges_hz / 1e6, np.array(radio.burst_dbm_per_mhz, float)
    floor = np.array(radio.floor_dbm_per_mhz)
    axes.stairs(floor, edges_mhz, baseline=None, color=style.BLUE, label="Floor")
    if not np.isnan(bursts).all():
        axes.stairs(bursts, edges_mhz, baseline=None, color=style.ORANGE, label="Loudest burst")
    if radio.tones:
        places = [(tone.frequency_hz / 1e6, tone.power_dbm) for tone in radio.tones]
        axes.plot(*np.transpose(places), "v", color=style.RED, ms=5, label="Steady tone (dBm)")
    # A flat floor would otherwise fill the plot with its scatter.
    axes.update_datalim([(edges_mhz[0], floor.min() - 5), (edges_mhz[0], floor.min() + 15)])
    axes.set_ylabel("dBm/MHz")
