"""report.html of `testbed paper`, and its figures as SVG and PNG files."""

from functools import partial
from pathlib import Path

from testbed.records.files import commit_bytes, make_folder
from testbed.report import paper_figures as figures
from testbed.report.page import Mark, Notice, Page, Picture, Section, Table, counted, write_page
from testbed.report.paper_claims import claims
from testbed.report.style import render
from testbed.study.paper.run import Paper
from testbed.study.sweep.table import grouped

_ENOUGH_DROPS = 100
_FIGURES = {
    "power": ("Power against target", figures.draw_power),
    "duality": ("Uplink against downlink", figures.draw_duality),
    "sinr": ("The users' SINR", figures.draw_sinr),
    "quantizers": ("The model against real quantisers", figures.draw_quantizers),
}


def write_paper_report(paper: Paper, folder: Path) -> Path:
    sections, captions = [], _captions(paper)
    for name, (title, draw) in _FIGURES.items():
        picture = partial(draw, paper)
        commit_bytes(make_folder(folder / "figures") / f"{name}.png", render(picture, "png"))
        data = f"Data: figures/{name}.csv, and each drop in figures/{name}-drops.csv."
        sections.append(Section(title, [Picture(name, render(picture), captions[name]), data]))
    table = Table("What the paper says", ("The paper", "Here"), claims(paper), (0, 1))
    drops = counted(paper.scope.drops, "drop")
    rough = Notice(
        f"Only {drops} a point",
        [f"Shadowing moves a median of so few by several dB. Quote {_ENOUGH_DROPS} or more."],
        "warn",
    )
    page = Page(
        "The paper's figures",
        "Cho, Choi and Evans, “Coordinated Multicell Beamforming and Power Allocation for Massive "
        f"MIMO with Low-Resolution ADC/DAC”, computed again from its scenario: {drops}, seed "
        f"{paper.scope.seed}, Lloyd-Max converters. The first three figures are model values, "
        "with no power ceiling. The fourth is measured through simulated radios.",
        [*sections, Section("Claims", [table])],
        [Mark("Simulated", "warn")],
        [rough] if paper.scope.drops < _ENOUGH_DROPS else [],
    )
    return write_page(page, folder / "report.html")


def _captions(paper: Paper) -> dict[str, str]:
    scope = paper.scope
    unsolved = sum(row["user"] is None for row in paper.drops["sinr"])
    runs = grouped(paper.drops["quantizers"], "network", "bits", "drop").values()
    unmeasured = sum(all(row["status"] != "measured" for row in rows) for rows in runs)
    return {
        "power": "7 cells of 4 users. A drop that is infeasible, or on which the method diverges, "
        "counts as infinite power, so a curve ends where half of the drops fail.",
        "duality": "3 cells of 3 users. Infeasible drops count as infinite power.",
        "sinr": "7 cells of 4 users, 64 antennas, 3 bits, a target of 0 dB, uplink. The legend has "
        "Q-iCoMP's median total power, and each other method's median excess over it on the same "
        f"drop. The distributed curves have the first {counted(scope.distributed_drops, 'drop')} "
        "only. Where Q-Percell diverges, all the users of "
        f"that drop get the most that it reaches. Drops left out as infeasible: {unsolved} of "
        f"{scope.drops}.",
        "quantizers": "Each dot is one user in a whole run on faultless simulated radios, at a "
        "target of 0 dB; the lines join the means. The model is evaluated on the sounded channel. "
        f"Runs left out as infeasible or failed: {unmeasured} of {len(runs)}.",
    }
