"""The arithmetic behind the tables of `make bench-pace`, on made-up times."""

from benchmarks.pace import results, steps
from benchmarks.pace.steps import BALANCE, CALM, PLAIN, STEPS


def round_of(seconds):
    return {name: {"seconds": each, "bytes": 2500} for name, each in seconds.items()}


def test_remedies_are_compared_within_their_own_rounds_though_the_machine_slows_down(tmp_path):
    full = {CALM: 1, PLAIN: 2, BALANCE: 1.4, "fixed 9/32": 1.5, "fixed 10/32": 1.25}
    short = {name: 3 * full[name] for name in (CALM, BALANCE, "fixed 10/32")}
    results.save(
        tmp_path, "three times as slow", {"rounds": [round_of(each) for each in (full, full, short)]}
    )
    _, (row,) = results.step_times(tmp_path)
    assert (row[PLAIN], row[BALANCE], row["steps timed"]) == ("2.00 ± 0.00", "1.40 ± 0.00", "9")
    assert row["rival"] == "fixed 10/32: 1.25 ± 0.00"


def test_a_row_has_standard_errors(tmp_path):
    rounds = [round_of({CALM: 2, STEPS: seconds}) for seconds in (1.8, 2.2)]
    results.save(tmp_path, "micro-batches, none", {"rounds": rounds})
    (row,), _ = results.step_times(tmp_path)
    assert (row[STEPS], row[PLAIN], row["kB posted in a step"]) == ("1.00 ± 0.10", "", "2.5")


def test_a_larger_length_asks_for_more_rounds():
    scenario, rounds = steps.Scenario((BALANCE,), minutes=1), [round_of({CALM: 1, BALANCE: 1})] * 10
    assert not steps.needs_more(scenario, rounds)
    assert steps.needs_more(scenario, rounds[1:]) and steps.needs_more(scenario.times(2), rounds)


def test_the_time_to_a_loss_is_interpolated_and_a_miss_is_shown(tmp_path):
    def curve(seconds, last_loss):
        losses = (results.TARGET_LOSS + 0.1, results.TARGET_LOSS + last_loss)
        return [{"step": 10 * n, "seconds": seconds * n, "loss": loss} for n, loss in enumerate(losses, 1)]

    results.save(tmp_path, "seed 0", {BALANCE: curve(20, -0.1), "a": curve(40, -0.1), "b": curve(20, 0.1)})
    found = [list(row.values()) for row in results.times_to_loss(tmp_path, [0])]
    assert found[:2] == [[BALANCE, "30", "15", "2.00", ""], ["a", "60", "15", "4.00", "0.50"]]
    assert found[2][1] == "not reached by 1 of 1"
