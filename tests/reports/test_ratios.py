import numpy as np
import pytest
from scipy import stats

from reports.render.tables import Table
from reports.result import Result
from reports.statistics.ratios import Estimate, ratio, ratio_of_rounds
from reports.statistics.records import Record


def keyed(figures, name="shared"):
    return {(name, number): figure for number, figure in enumerate(figures)}


def test_rounds_that_took_turns_get_the_paired_interval():
    top, bottom = [2.0, 4.4, 2.9, 6.1], [1.0, 2.1, 1.5, 3.0]
    expected = stats.ttest_rel(np.log(top), np.log(bottom)).confidence_interval(0.9)
    found = ratio_of_rounds([(keyed(top), keyed(bottom))], 0.9)
    assert found.interval == pytest.approx(np.exp(expected))
    # A round that only one side finished is left out.
    assert ratio_of_rounds([(keyed([*top, 99]), keyed(bottom))], 0.9) == found


def test_rows_are_paired_only_where_their_turns_agree(row):
    def record(times, turns):
        return Record.of(Result.from_row(row(forward_s=times, round=[0, 1, 2], turns=list(turns))))

    slow, fast = record([2.0, 4.0, 8.0], "abc"), [1.0, 2.0, 4.0]
    assert ratio([(slow, record(fast, "abc"))], "forward").interval == pytest.approx((2, 2))
    assert ratio([(slow, record(fast, "xyz"))], "forward").interval[0] < 1


def test_a_slow_spell_that_begins_within_a_round_cancels_call_by_call(row):
    def record(times, turns="ab"):
        figures = dict.fromkeys(("forward_s", "backward_s", "cpu_s"), times * 2)
        return Record.of(
            Result.from_row(row(**figures, round=[0] * 5 + [1] * 5, turns=list(turns)))
        )

    # The machine halves its speed between the two cells' third calls.
    first, second = [1.0, 1, 1, 2, 2], [1.1, 1.1, 2.2, 2.2, 2.2]
    assert ratio([(record(second), record(first))], "forward").value == pytest.approx(1.1)
    assert ratio([(record(first), record(second))], "forward").value == pytest.approx(1 / 1.1)
    assert ratio([(record(second, "xy"), record(first))], "forward").value == pytest.approx(2.2)


def test_repeats_in_one_process_give_no_interval(row):
    one, other = (Record.of(Result.from_row(row(forward_s=[t, t, 9 * t]))) for t in (2.0, 1.0))
    assert ratio([(one, other)] * 8, "forward") == Estimate(2, None, (2, 2))


@pytest.mark.parametrize("paired", [True, False])
@pytest.mark.parametrize(("rounds", "problems"), [(2, 1), (3, 1), (8, 1), (3, 4)])
def test_the_interval_holds_the_truth_when_machines_have_slow_spells(paired, rounds, problems):
    """On each problem, two cells share a baseline, whose noise must not be counted as two."""
    rng = np.random.default_rng(rounds)

    def pairs():
        for problem in range(problems):
            spell = rng.choice([1, 1.5], rounds if paired else (3, rounds), p=[0.8, 0.2])
            times = spell * rng.lognormal(0, 0.1, (3, rounds))
            base, *others = (keyed(t, (problem, paired or n)) for n, t in enumerate(times, 2))
            yield from ((base, other) for other in others)

    intervals = [ratio_of_rounds(list(pairs())).interval for _ in range(400)]
    assert sum(low < 1 < high for low, high in intervals) >= 0.92 * 400


@pytest.mark.parametrize(
    ("value", "interval", "text"),
    [
        (17.132, (14.81, 19.82), "17× (14 to 20)"),
        (17.132, (16.81, 17.46), "17.1× (16.8 to 17.5)"),
        (26792.0, (21000.4, 34181.0), "27,000× (21,000 to 35,000)"),
        (1.0234, (0.981, 1.0676), "1.02× (0.98 to 1.07)"),
        (3.0, (0.0123, 731.7), "3× (0.012 to 740)"),
        (3.02, (1.76, 13.5), "3× (1.7 to 14)"),
        (149.0, (43.0, 516.0), "150× (40 to 600)"),
        (-3.14, (-8.2, 1.7), "-3× (-9 to 2)"),
        (2.0, (2.0, 2.0), "2.00× (2.00 to 2.00)"),
        (2.0, (0.0, np.inf), "2.0× (unbounded)"),
        (1.5, (0.83, 2.9e108), "1.5× (0.8 or more)"),
        (26792.0, None, "27,000×"),
        (0.001234, None, "0.0012×"),
    ],
)
def test_only_supported_digits_are_printed(value, interval, text):
    assert Estimate(value, interval).text("×") == text


@pytest.mark.parametrize(
    ("value", "interval", "bounds"),
    [
        (1.5, (0.83, 2.9e108), (0.83, None)),
        (1.5, (1e-9, 4.0), (None, 4.0)),
        (1.5, (0.0, np.inf), (None, None)),
        (3e-9, (1e-9, 9e-9), (1e-9, 9e-9)),
        # Savings, in percent.
        (20.0, (-4e50, 100.0), (None, 100.0)),
        (1e-14, (-3.0, 3.0), (-3.0, 3.0)),
    ],
)
def test_an_open_bound_is_blank_in_every_form_of_a_table(value, interval, bounds):
    table = Table("t", "T", [{"ratio": Estimate(value, interval)}])
    assert table.csv().splitlines()[1].split(",")[1:] == [str(end or "") for end in bounds]
    assert [bool(text) for text in Estimate(value, interval).rounded_bounds()] == [
        bool(end) for end in bounds
    ]
    assert (" to " in table.markdown()) == (" to " in table.latex()) == all(bounds)
