"""The quick forms of the fit's and the monitor's arithmetic, against their definitions."""

import numpy as np
import pytest

from dlmp.estimators import lags
from dlmp.estimators.alarms import UNUSUAL, spikes
from dlmp.estimators.phasor import impedance, summary
from dlmp.estimators.phasor.bands import Bands
from dlmp.estimators.phasor.voltage_offset import Belief


def complexes(random, *shape):
    return random.normal(size=shape) + 1j * random.normal(size=shape)


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize(("columns", "size"), [(0, 1), (3, 1), (3, 300), (3, 1e4), (20, 1)])
def test_bands_weigh_rows_by_the_inverse_of_their_nuisances_covariance(turned, columns, size):
    random = np.random.default_rng(0)
    effects, rows = size * complexes(random, 30, columns), complexes(random, 30, 4)
    bands = Bands.of_sizes([30], np.array([30.0])).without(effects, turned)
    weight = np.linalg.inv(np.eye(30) + (effects @ effects.conj().T).real)
    found = bands.of(rows)
    assert found.conj().T @ found == pytest.approx(rows.conj().T @ weight @ rows, abs=1e-4)
    assert bands.freedom[0] == pytest.approx(max(np.trace(weight), 1), abs=1e-4)


def test_a_belief_is_the_posterior_of_all_that_it_has_seen():
    random, belief = np.random.default_rng(0), Belief(12)
    causes, seen = random.normal(size=(8, 12)), random.normal(size=8)
    for own in (slice(5), slice(5, None)):
        belief.settle(belief.weigh(causes[own], seen[own])[2], 0.5)
    covariance = np.linalg.inv(np.eye(12) + causes.T @ causes / 0.25)
    mean, root = covariance @ causes.T @ seen / 0.25, belief.deviation(np.eye(12))
    assert belief.mean == pytest.approx(mean)
    assert root @ root.T == pytest.approx(covariance)
    assert belief.effects(causes) == pytest.approx(causes @ root)
    assert belief.squares(slice(3, 7)) == pytest.approx((mean**2 + covariance.diagonal())[3:7])


@pytest.mark.parametrize("departure", [0, 0.003, 0.1])
def test_both_roots_of_the_departure_give_one_covariance(departure):
    random = np.random.default_rng(0)
    slopes = 100 * random.normal(size=(15, 20))
    seen = slopes @ random.normal(size=20) * departure + random.normal(size=15)
    normal, right = slopes.T @ slopes, seen @ slopes
    one, other = impedance._triangular_root(normal, right), impedance._principal_root(normal, right)
    assert one @ one.T == pytest.approx(other @ other.T, rel=1e-6)
    assert impedance._triangular_root(1e12 * normal, right) is None


@pytest.mark.parametrize("noise", [1, 1e-4, 1e-9])
def test_a_root_keeps_the_faint_difference_between_two_columns(noise):
    rows = complexes(np.random.default_rng(0), 50, 3)
    rows[:, 0], rows[:, 2] = rows[:, 0].real, rows[:, 1] + noise * rows[:, 2]
    root = summary._root(rows)
    assert len(root) == 6
    for way in ([0, 1, -1], [1j, 1, 0]):
        assert np.linalg.norm(root @ way) / np.linalg.norm(rows @ way) == pytest.approx(1, rel=1e-5)


def test_matches_are_those_of_the_instants_that_both_have_at_each_lag():
    one, other = np.random.default_rng(0).normal(size=(2, 30, 1, 3))
    one[-1] = other[-1] = one[4:7, 0, 1] = other[20, 0, 2] = np.nan
    for match, gain, count, lag in zip(*lags._matches(one, other), strict=True):
        ours, theirs = one[max(lag, 0) : 30 + lag], other[max(-lag, 0) : 30 - lag]
        shared = np.isfinite(ours * theirs)
        ours, theirs = np.where(shared, ours, 0), np.where(shared, theirs, 0)
        both, own, rest = (np.sum(x, axis=0) for x in (ours * theirs, ours**2, theirs**2))
        assert np.array_equal(count, shared.sum(axis=0))
        assert match == pytest.approx(both / np.sqrt(own * rest))
        assert gain == pytest.approx(both / rest)


def test_spikes_are_judged_by_the_nearest_known_samples():
    random = np.random.default_rng(0)
    values = random.normal(size=(9, 400)) + 30 * (random.random((9, 400)) < 0.1)
    values[random.random(values.shape) < np.linspace(-0.5, 1, 400)] = np.nan
    expected = np.zeros(values.shape, bool)
    for column, own in enumerate(values.T):
        rows = np.flatnonzero(np.isfinite(own))
        for k in range(len(rows) - 1 if len(rows) > 2 else 0):
            one, other = own[rows[k - 1 if k else 2]], own[rows[k + 1]]
            away = min(abs(own[rows[k]] - one), abs(own[rows[k]] - other))
            expected[rows[k], column] = away > max(UNUSUAL, abs(one - other))
    assert expected.any()
    assert np.array_equal(spikes(values, np.ones(400)), expected)
