import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed.analysis.retakes import TRIES, Observation, until_clean
from testbed.model.results import Fault


def run(scripts, tries=TRIES):
    """Each receiver's captures have its script's faults, and then none. They are numbered."""
    taken, discarded = dict.fromkeys(scripts, 0), {name: [] for name in scripts}

    def take(names):
        for name in names:
            taken[name] += 1
        return {
            n: Observation(taken[n], [*scripts[n], None][taken[n] - 1], 0.0, None) for n in names
        }

    def discard(faulty):
        for name, seen in faulty.items():
            discarded[name].append(seen.estimate)

    return until_clean(list(scripts), take, tries, discard), discarded


@given(st.dictionaries(st.sampled_from("abc"), st.lists(st.sampled_from(Fault), max_size=30)))
def test_every_capture_is_either_kept_or_discarded_and_a_clean_one_is_never_taken_again(scripts):
    kept, discarded = run(scripts)
    for name, script in scripts.items():
        assert discarded[name] == list(range(1, kept[name].estimate))
        if fault := kept[name].fault:
            assert script[: kept[name].estimate].count(fault) >= TRIES[fault]
        else:
            assert kept[name].estimate == len(script) + 1


@pytest.mark.parametrize("fault", Fault)
def test_a_receiver_gives_up_after_exactly_its_tries(fault):
    kept, discarded = run({"a": [fault] * 9}, tries=dict.fromkeys(Fault, 5))
    assert (kept["a"].fault, kept["a"].estimate, discarded["a"]) == (fault, 5, [1, 2, 3, 4])


def test_only_clipping_in_a_row_is_an_overload():
    twice = [Fault.CLIPPED] * 2
    kept, _ = run({"bursts": [*twice, Fault.GAP, *twice], "overload": twice * 2})
    assert (kept["bursts"].fault, kept["bursts"].estimate) == (None, 6)
    assert (kept["overload"].fault, kept["overload"].estimate) == (Fault.CLIPPED, 3)
