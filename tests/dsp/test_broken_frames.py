import numpy as np
import pytest

from tests.records.foreign.helpers import PILOTS, find, noise, place, qpsk, shaped, through


@pytest.fixture
def rng():
    return np.random.default_rng(2)


@pytest.mark.parametrize("lost", [1, 4, 70, -2])
@pytest.mark.parametrize("kind", ["white", "oversampled", "zero-stuffed"])
def test_a_slip_breaks_one_frame_and_is_measured(rng, kind, lost):
    pilot = PILOTS[kind](rng)
    n, cut = len(pilot), len(pilot) + int(0.4 * len(pilot))
    clean = through(np.tile(pilot, 3), [20, 15j], [0, 0.2], 0.007)
    capture = np.hstack([clean[:, :cut], clean[:, cut + lost :]])
    before, broken, after = find(capture + noise(rng, *capture.shape), pilot)
    assert (before.start, before.valid, after.start, after.valid) == (0, True, 2 * n - lost, True)
    assert (broken.start, broken.problems, broken.slip_samples) == (n, ("slip",), -lost)
    assert broken.break_at == pytest.approx(cut, abs=8)


@pytest.mark.parametrize("kind", ["training", "zadoff-chu"])
def test_a_slipped_frame_of_an_ambiguous_pilot_is_never_valid(rng, kind):
    pilot = PILOTS[kind](rng)
    capture = np.delete(through(place(pilot, [200], 600), [20, 15j]), np.s_[280:285], axis=1)
    found = find(capture + noise(rng, *capture.shape), pilot)
    assert found and not any(one.valid for one in found)


@pytest.mark.parametrize(
    ("problem", "part", "factor"),
    [("partial", np.s_[400:], 0), ("jump", np.s_[400:], 2j), ("gap", np.s_[400:430], 0)],
)
def test_other_breaks_are_named(rng, problem, part, factor):
    pilot = qpsk(rng, 512)
    sent, added = through(place(pilot, [100], 800), 10, 0, 0.01), noise(rng, 1, 800)
    sent[:, part] *= factor
    if problem == "gap":
        added[:, part] = 0
    [one] = find(sent + added, pilot)
    assert (one.start, one.problems, one.valid) == (100, (problem,), False)


@pytest.mark.parametrize("unit", [1, 1 / 2048])
def test_only_the_frame_that_clips_is_marked(rng, unit):
    pilot = shaped(rng, 600)
    sent = place(pilot, [100], 1500) * 300 + place(pilot, [800], 1500) * 1300
    capture = through(sent, 1, 0, 0.003) + 10 * noise(rng, 1500)
    counts = np.clip(np.round(capture.view(float)), -1500, 1499).view(complex)
    assert [one.problems for one in find(counts * unit, pilot)] == [(), ("clipped",)]


def test_coarse_or_constant_levels_are_not_clipping(rng):
    pilot = qpsk(rng, 300)
    coarse = np.round((2 * np.tile(pilot, 4) + noise(rng, 1200)).view(float)).view(complex)
    assert [one.valid for one in find(coarse, pilot)] == [True] * 4
    assert [one.valid for one in find(np.tile(pilot, 2), pilot)] == [True] * 2


def test_a_frame_cut_by_the_end_is_listed_only_when_there_is_no_other(rng):
    pilot = qpsk(rng, 300)
    capture = 10 * np.tile(pilot, 2)[:550] + noise(rng, 550)
    assert [(one.start, one.problems) for one in find(capture, pilot)] == [(0, ())]
    assert [(one.start, one.problems) for one in find(capture[250:], pilot)] == [
        (50, ("truncated",))
    ]
