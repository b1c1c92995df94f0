"""A survey's folder, which holds one sealed JSON file beside its report."""

from pathlib import Path

from testbed.model.stored import plain
from testbed.model.survey import Survey
from testbed.records.files import commit_bytes
from testbed.records.sealed import FORMAT, Record, read_model, seal

SURVEY = "survey.json"


def survey_json(survey: Survey) -> Record:
    """Return a survey as it is stored and printed, with the format's number."""
    return {"format": FORMAT, **plain(survey)}


def write_survey(folder: Path, survey: Survey) -> None:
    """Store a survey in `folder`."""
    commit_bytes(folder / SURVEY, seal(survey_json(survey)))


def read_survey(folder: Path) -> Survey:
    """Read the survey in `folder`, and refuse it if it is damaged or of a newer format."""
    return read_model(folder / SURVEY, Survey)
