"""Methods and runs side by side: each one's power and measured SINR, over all its rounds."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from testbed.bench.override import differences
from testbed.compat.files import uncounted_filter_notes
from testbed.errors import InputError
from testbed.model.arrays import db, from_db
from testbed.model.network import DIRECTIONS, Direction
from testbed.model.results import TOLERANCE_DB, DirectionResult, RunResult, UserResult
from testbed.model.stored import StoredModel
from testbed.records.run import Run, open_run, result_of
from testbed.records.sealed import FORMAT


class UserMean(StoredModel):
    """One user's means over the rounds. Its SINR is unknown if any round could not measure it."""

    name: str
    target_db: float
    measured_db: float | None
    margin_db: float | None  # half the width of the 95 % interval
    power_dbm: float

    @property
    def over_db(self) -> float:
        """The measured SINR less the target, or -inf if it was not measured."""
        return -np.inf if self.measured_db is None else self.measured_db - self.target_db

    def describe(self) -> str:
        """Return the measured SINR and its 95 % interval as text."""
        if self.measured_db is None:
            return "not measured"
        return f"{self.measured_db:z.2f} ± {self.margin_db:.2f}"


class Standing(StoredModel):
    """One method's results in one direction, as means over the rounds."""

    label: str
    direction: Direction
    rounds: int
    total_power_dbm: float
    peak_power_dbm: float  # of its hardest-driven antenna
    objective: str  # which of those two powers the method was asked to keep low
    ranked_by: str  # the objective of the first method listed
    extra_db: float  # in that power, over the first method
    met: int  # the number of users whose mean SINR meets the target
    users: list[UserMean]

    @property
    def worst(self) -> UserMean:
        """The user whose SINR is lowest relative to its target."""
        return min(self.users, key=lambda user: user.over_db)

    @property
    def ranked_power_dbm(self) -> float:
        """The power by which the methods are ranked."""
        return self.peak_power_dbm if self.ranked_by == "peak" else self.total_power_dbm


def table_rows(listed: Sequence[Standing]) -> list[dict[str, str]]:
    """Return each method's row, by heading. If any objective is the peak, both powers are shown."""
    both_powers, rows = any(each.objective == "peak" for each in listed), []
    for each in listed:
        total, extra = f"{each.total_power_dbm:z.2f}", f"{each.extra_db:+z.2f}"
        powers = {"Power (dBm)": total, "Extra (dB)": extra}
        if both_powers:
            powers = {"Total (dBm)": total, "Peak (dBm)": f"{each.peak_power_dbm:z.2f}"}
            powers[f"Extra {each.ranked_by} (dB)"] = extra
        sinr = {
            "Target (dB)": f"{each.worst.target_db:z.2f}",
            "Worst SINR (dB)": each.worst.describe(),
            "Met": f"{each.met} of {len(each.users)}",
        }
        rows.append({"Method": each.label, **powers, **sinr})
    return rows


def standings(results: Sequence[RunResult], names: Sequence[str] = ("",)) -> list[Standing]:
    """Return each method or trial of some runs, by direction. `names` tell the runs apart."""
    found = []
    for direction in DIRECTIONS:
        by_label: dict[tuple[str, str], list[DirectionResult]] = {}
        for name, result in zip(names, results, strict=True):
            for method, objective, part in _by_method(result, direction):
                label = f"{name}: {method}" if name else method
                by_label.setdefault((label, objective), []).append(part)
        powers_dbm = [_mean_powers_dbm(rounds, direction) for rounds in by_label.values()]
        ranked_by = next((objective for _, objective in by_label), "total")
        for ((label, objective), rounds), dbm in zip(by_label.items(), powers_dbm, strict=True):
            by_user = zip(*(part.users for part in rounds), strict=True)
            powered = ([each for each in user if not each.off] for user in by_user)
            if users := [_user_mean(user) for user in powered if user]:
                found.append(
                    Standing(
                        label=label,
                        direction=direction,
                        rounds=len(rounds),
                        total_power_dbm=dbm["total"],
                        peak_power_dbm=dbm["peak"],
                        objective=objective,
                        ranked_by=ranked_by,
                        extra_db=dbm[ranked_by] - powers_dbm[0][ranked_by],
                        met=sum(user.over_db >= -TOLERANCE_DB for user in users),
                        users=users,
                    )
                )
    return found


def _by_method(
    result: RunResult, direction: Direction
) -> Iterator[tuple[str, str, DirectionResult]]:
    """Yield a run's results in one direction, each after its method or trial and its objective."""
    usual = result.method + (", ignoring quantisation" if result.ignore_quantization else "")
    for record in result.rounds:
        label = record.trial.name if record.trial else record.of(direction).designed_by(usual)
        objective = (record.trial or result).objective
        yield label, objective, record.of(direction)
        for other in record.compared:
            suffix = " (compared)" if other.method == label else ""
            yield other.method + suffix, objective, other.of(direction)


def _mean_powers_dbm(rounds: Sequence[DirectionResult], direction: Direction) -> dict[str, float]:
    """Return the mean over the rounds of the power that each objective looks at."""
    return {
        "total": _mean_dbm([part.total_power_dbm for part in rounds]),
        "peak": _mean_dbm([part.peak_power_dbm(direction) for part in rounds]),
    }


def _mean_dbm(powers_dbm: Sequence[float]) -> float:
    return float(db(from_db(np.array(powers_dbm)).mean()))


def _user_mean(rounds: Sequence[UserResult]) -> UserMean:
    """Average a user's rounds. The interval rests on their scatter if that exceeds their own."""
    values = [(each.target_db, each.measured_db, each.margin_db) for each in rounds]
    target_db, measured_db, margin_db = np.array(values, float).T
    scatter_db = 1.96 * np.std(measured_db - target_db, ddof=1) if len(rounds) > 1 else 0.0
    known = np.isfinite(measured_db).all()
    spread_db = max(np.sqrt(np.mean(margin_db**2)), scatter_db)
    return UserMean(
        name=rounds[0].name,
        target_db=target_db.mean(),
        measured_db=measured_db.mean() if known else None,
        margin_db=spread_db / np.sqrt(len(rounds)) if known else None,
        power_dbm=_mean_dbm([each.power_dbm for each in rounds]),
    )


def _as_text(value: object) -> str:
    if isinstance(value, list | tuple):
        value = ", ".join(map(str, value)) or None
    return "–" if value is None else str(value)


@dataclass(frozen=True, eq=False)
class RunComparison:
    """Some stored runs, each under a name that tells it from the others."""

    runs: dict[str, Run]
    results: list[RunResult]

    @classmethod
    def of(cls, folders: Sequence[Path]) -> "RunComparison":
        """Open the runs. Each is named by its folder, or by its path if that is not enough."""
        runs, results = [open_run(folder) for folder in folders], []
        for run in runs:
            if not isinstance(result := result_of(run), RunResult) or not result.rounds:
                raise InputError(f"{run.folder} holds no finished round of a run. Leave it out.")
            results.append(result)
        if len({run.folder.resolve() for run in runs}) < max(len(runs), 2):
            raise InputError("give two or more runs to compare, each once.")
        names = [run.folder.resolve().name for run in runs]
        if len(set(names)) < len(names):
            names = [str(run.folder) for run in runs]
        return cls(dict(zip(names, runs, strict=True)), results)

    def standings(self) -> list[Standing]:
        """Return every method of every run."""
        return standings(self.results, list(self.runs))

    def differences(self) -> dict[str, tuple[Any, ...]]:
        """Return the bench keys and the other conditions that differ, with each run's value."""
        conditions = {
            "radios": tuple(result.radio_kind for result in self.results),
            "channel_source": tuple(result.channel_source for result in self.results),
            "power_units": tuple(result.power_units for result in self.results),
        }
        found = differences([run.bench for run in self.runs.values()])
        return found | {key: values for key, values in conditions.items() if len(set(values)) > 1}

    def difference_rows(self) -> list[list[str]]:
        """Return the differences as text: a key, and then each run's value."""
        return [[key, *map(_as_text, values)] for key, values in self.differences().items()]

    def notes(self) -> list[str]:
        """Return what a reader should know before trusting a difference."""
        notes = ["Each run had its own sounding, so a change of the channel shows as a difference."]
        for (name, run), result in zip(self.runs.items(), self.results, strict=True):
            own = [*result.notes, *uncounted_filter_notes(result, run.bench)]
            if not run.complete:
                own.append("it is incomplete; these are its finished rounds.")
            own += [f"{file} is damaged, and left out." for file in result.damaged]
            notes += [f"{name}: {note}" for note in own]
        return notes

    def as_json(self) -> dict[str, Any]:
        """Return what `testbed compare --json` prints."""
        runs = [
            {
                "name": name,
                "folder": run.folder,
                "radios": r.radio_kind,
                "power_units": r.power_units,
            }
            for (name, run), r in zip(self.runs.items(), self.results, strict=True)
        ]
        return {
            "format": FORMAT,
            "runs": runs,
            "differences": self.differences(),
            "methods": self.standings(),
            "notes": self.notes(),
        }
