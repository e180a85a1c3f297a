"""Under `balance`, every loop gets plain DDP's gradients, or is refused before it gets a wrong one."""

from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.forking import forks, launch

pytestmark = forks
NEVER = 99
#: Each part of a loop, with its usual value first.
PARTS = {
    "copy": [True, False],
    "form": ["tensor", "list", "sequence first"],
    "lengths": [False, True],
    "accumulate": [1, 2],
    "ahead": [0, 1, 3],
    "copy_ahead": [False, True],
    "peek": [False, True],
    "resume_at": [0, 1, 4],
    "twice": [False, True],
    "evaluate": [None, "plain", "balanced"],
    "evaluate_at": [NEVER, 5],
    "second": [None, "plain", "balanced"],
    "one_backward": [False, True],
    "replay": [False, True],
    "skip_at": [NEVER, 1, 6],
    "cut_from": [NEVER, 0, 7],
    "cut_by": [1, 0],
    "fail_at": [NEVER, 2, 7],
    "failure": [MemoryError, KeyboardInterrupt],
    "second_order": [False, True],
}
USUAL = {
    **{name: values[0] for name, values in PARTS.items()},
    "join": False,
    "one_call": False,
    "shuffled_apart": NEVER,
}


def outcome(parts):
    """What became of a loop: "rebalanced", "even" or "refused", and the words of the warning or the error."""
    (found,) = launch(Path(__file__).with_name("loops.py"), 0, "run", tuple({**USUAL, **parts}.items()))
    assert found["error"] < 1e-12 and len(found["ranks"]) == 2
    raised, warned = (" ".join(rank[key] for rank in found["ranks"]).strip() for key in ("raised", "warned"))
    if raised:
        assert "pace.balance cannot give plain DDP's gradient" in raised
        return "refused", raised
    return "rebalanced" if max(rank["largest"] for rank in found["ranks"]) > 6 else "even", warned


@pytest.mark.parametrize(
    "parts",
    [
        {},
        {"ahead": 1},
        {"ahead": 3},
        {"ahead": 1, "copy_ahead": True},
        {"peek": True},
        {"resume_at": 4},
        {"resume_at": 4, "copy_ahead": True},
        {"twice": True},
        {"accumulate": 2},
        {"fail_at": 7},
        {"fail_at": 7, "failure": KeyboardInterrupt},
        {"fail_at": 2, "failure": KeyboardInterrupt, "accumulate": 2},
        {"form": "list"},
        {"form": "sequence first", "ahead": 1, "lengths": True},
        {"evaluate": "balanced"},
        {"evaluate": "balanced", "evaluate_at": 5, "ahead": 1},
        {"second": "balanced"},
        {"copy": False, "skip_at": 6, "twice": True, "ahead": 1},
    ],
    ids=str,
)
def test_the_usual_loops_are_exact_and_rebalanced(parts):
    assert outcome(parts) == ("rebalanced", "")


@pytest.mark.parametrize(
    ("parts", "why"),
    [
        ({"cut_from": 0}, "may cut, pack, skip or replay"),
        ({"cut_from": 0, "lengths": True}, "may cut, pack, skip or replay"),
        ({"second_order": True}, "create_graph"),
        ({"join": True}, "under join()"),
        ({"shuffled_apart": 0}, "differ in set_epoch"),
    ],
    ids=str,
)
def test_a_loop_that_does_not_fit_from_the_start_stays_even_with_a_warning(parts, why):
    verdict, words = outcome(parts)
    assert verdict == "even" and why in words


@pytest.mark.parametrize(
    "parts",
    [
        {"cut_from": 7},
        {"replay": True},
        {"second": "plain"},
        {"second": "plain", "one_call": True},
        {"form": "sequence first", "resume_at": 1},
    ],
    ids=str,
)
def test_a_loop_that_shows_it_too_late_is_refused_with_the_remedies(parts):
    verdict, words = outcome(parts)
    assert verdict == "refused" and 'Use uep.steps, or pass loss="global"' in words


def test_ranks_that_come_to_differ_in_set_epoch_are_refused():
    verdict, words = outcome({"shuffled_apart": 1})
    assert verdict == "refused" and "differ in set_epoch" in words


_changes = st.one_of(
    [st.tuples(st.just(name), st.sampled_from(values[1:])) for name, values in PARTS.items()]
)


@settings(max_examples=60)
@given(st.lists(_changes, min_size=2, max_size=6).map(dict))
def test_any_loop_is_exact_or_refused(parts):
    assert outcome(parts)[0] in ("rebalanced", "even", "refused")  # and `outcome` has compared each gradient
