import numpy as np
import pytest

from dlmp.estimators.forecast import (
    MINUTE_NS,
    DailyProfile,
    ErrorRecord,
    forecast,
    lasting_offset,
    level_time,
)

HOUR_NS = 60 * MINUTE_NS


def load(time_ns):
    """A home and a solar roof."""
    angle = 2 * np.pi * time_ns / (24 * HOUR_NS)
    return np.column_stack([1 + 0.3 * np.sin(angle), -np.maximum(np.cos(angle), 0)]) * (1 + 0.3j)


def predicted(habits, now_ns, ahead_ns):
    past = now_ns - MINUTE_NS * np.arange(75, 0, -1)
    return forecast(past, load(past), ahead_ns, habits.at(np.append(level_time(past), ahead_ns)))


def test_a_day_teaches_each_load_its_own_shape():
    day = MINUTE_NS * np.arange(1440)
    habits, now_ns = DailyProfile.none(2).after(day, load(day), MINUTE_NS), 26 * HOUR_NS
    ahead_ns = now_ns + HOUR_NS * np.arange(4)
    assert abs(predicted(habits, now_ns, ahead_ns) - load(ahead_ns)).max() < 0.01
    assert abs(predicted(DailyProfile.none(2), now_ns, ahead_ns) - load(ahead_ns)).max() > 0.3


def test_on_the_first_day_a_trend_beats_persistence():
    now_ns = 12 * HOUR_NS
    ahead_ns = now_ns + 15 * MINUTE_NS * np.arange(1, 3)
    miss = predicted(DailyProfile.none(2), now_ns, ahead_ns) - load(ahead_ns)
    assert (abs(miss[:, 0]) < abs(load(np.array([now_ns])) - load(ahead_ns))[:, 0] / 2).all()


def test_the_record_keeps_the_covariance_and_its_growth():
    random, record = np.random.default_rng(0), ErrorRecord.none(2, 4)
    root = np.array([[1.0, 0.5], [0.0, 2.0]])
    for _ in range(60):
        totals = random.normal(size=(180, 4)) * [1, 2, np.nan, np.nan]
        record = record.after(random.normal(size=(180, 2)) @ root + 0j, totals)
    assert len(record.errors) == 384
    assert np.cov(record.errors.real.T) == pytest.approx(root.T @ root, abs=0.5)
    assert record.growth() == pytest.approx([1, 2, 6**0.5, 8**0.5], rel=0.05)


def test_a_steady_offset_lasts_and_one_that_clouds_explain_does_not():
    time_ns, random = MINUTE_NS * np.arange(75), np.random.default_rng(0)
    recent = time_ns >= 45 * MINUTE_NS
    steady = 0.4 + 0.1j + 0.005 * random.normal(size=75)
    assert lasting_offset(time_ns, steady, recent, 0.05) == pytest.approx(0.4 + 0.1j, abs=0.005)
    clouds = [np.repeat(random.normal(size=15), 5) + 0j for _ in range(50)]
    kept = [lasting_offset(time_ns, each, recent, 0.05) for each in clouds]
    assert np.std(kept) < 0.3 * np.std([each[recent].mean() for each in clouds])
