"""The joint-training recipe's intervals, tables and conclusions, from records that are written by hand."""

from dataclasses import asdict

import numpy as np
import pytest

from recipes.joint_training.report import describe
from recipes.joint_training.settings import Settings
from recipes.joint_training.tables import error_reduction, tables

MIXED = np.array([-8, 8] * 5)


def record(front_end, errors, seed=0, *, speakers=10, chance=90, **settings):
    """Each speaker says 100 characters, and makes the same errors in both conditions."""
    errors = np.broadcast_to(errors, speakers).tolist()
    counts = {"total": [100] * speakers, "clean": errors, "noise": errors}
    return {
        "settings": asdict(Settings(front_end=front_end, seed=seed, **settings)),
        "data": "",
        "test": {"characters": counts, "chance": chance * speakers},
    }


def described(*records, baseline="cmvn"):
    (table,) = tables(records)
    return describe(table, baseline)


def test_the_interval_is_paired_and_counts_seeds_and_speakers():
    theirs = np.array([[100, 900, 400, 50]] * 3) * [[1], [2], [3]]
    assert error_reduction(0.9 * theirs, theirs) == pytest.approx((10, 10, 10))
    for factors in np.array([[0.8], [0.9], [1.0]]), np.array([0.8, 0.9, 1.0, 0.9]):
        value, low, high = error_reduction(factors * theirs, theirs)
        assert low + 3 < value < high - 3


def test_a_baseline_with_few_errors_or_none_has_no_false_interval():
    assert str(error_reduction(np.ones((1, 10)), np.zeros((1, 10)))) == "n/a"
    assert error_reduction(np.eye(10)[:1], np.eye(10)[1:2]) == (0, -np.inf, 100)


def test_a_table_compares_only_the_seeds_that_both_have():
    text = described(
        record("cmvn", 40, epochs=9), record("cmvn", 50, 1, epochs=9), record("root", 45, 1, epochs=9)
    )
    assert text.startswith("**`small`, clean training, epochs=9**")
    assert "| 45.0 ± 7.1 |  |" in text and "| 45.0 | +10.0 (+10.0, +10.0) |" in text


def test_the_conclusion_agrees_with_the_intervals():
    errors = {"cmvn": 40, "best": 29 + MIXED, "good": 30, "worse": 50, "level": 39 + MIXED}
    records = [record(name, counts, seed) for name, counts in errors.items() for seed in range(2)]
    text = described(*records)
    assert "clearly fewer errors with `best` and `good` than with `cmvn`." in text
    assert "clearly more errors with `worse` than" in text and "is not clear for `level`." in text
    assert "`best` makes the fewest errors, but it is not clearly ahead of `good`" in text
    assert "One seed" not in text and "One seed" in described(*records[::2])
    assert "| `good` | 2 | 30.0 | 30.0 | 30.0 ± 0.0 | +40.0 (" in described(*records, baseline="worse")


def test_nothing_is_clear_from_few_speakers_or_a_recognizer_that_guesses():
    few = described(record("cmvn", 40, speakers=3), record("ours", 20, speakers=3))
    assert "No difference is clear" in few and "clearly" not in few
    guessing = described(record("cmvn", 70, chance=72), record("ours", 20))
    assert "With `cmvn`, the recognizer learned nothing:" in guessing and "clearly" not in guessing
    once = described(record("cmvn", 40), record("ours", 20), record("ours", 100, 1))
    assert "With `ours`, the recognizer learned nothing in at least one seed" in once


def test_a_wider_network_with_cmvn_alone_joins_the_table_as_a_control():
    records = [record("cmvn", 50), record("ours", 36), record("cmvn", 40, width=168)]
    (table,) = tables(records)
    assert table.gain("ours", "cmvn at width 168", "noise") == pytest.approx((10, 10, 10))
    assert len(tables([*records, record("ours", 30, width=168)])) == 2
