"""The running statistics and the algebra on them, against plain sums."""

from dataclasses import replace

import numpy as np
import pytest

from dlmp.estimators.filling import fillable, filled
from dlmp.estimators.phasor import PhasorEstimator, summary
from dlmp.estimators.phasor.cleaning import Layout
from dlmp.estimators.phasor.impedance import fit_impedance
from dlmp.estimators.phasor.samples import Samples
from dlmp.estimators.phasor.summary import RunningSummary, Summary
from dlmp.simulators.presets import with_preset
from dlmp.simulators.random_market import random_scenario
from tests.support.scenarios import samples

SMALL = with_preset(random_scenario(5, 20, metered=6, congested=1, participants=3), "field")


@pytest.fixture(scope="module")
def window():
    return samples(SMALL, 240, holes=True)


def test_a_rolling_fit_is_exactly_a_fresh_one_and_works_through_only_the_ends(window, monkeypatch):
    rolling, worked = PhasorEstimator(), []
    rolling.fit(window.rows(slice(0, -170)))
    cleaned_series = summary.cleaned_series
    monkeypatch.setattr(
        summary,
        "cleaned_series",
        lambda rows, layout: worked.append(len(rows)) or cleaned_series(rows, layout),
    )
    moved = window.rows(slice(170, None))
    found = rolling.fit(moved)
    assert 0 < sum(worked) < len(moved) / 2
    fresh = PhasorEstimator().fit(moved)
    for one, other in zip((found.model, *found.draws), (fresh.model, *fresh.draws), strict=True):
        assert np.array_equal(one.impedance, other.impedance)
        assert np.array_equal(one.transfer, other.transfer)


def test_samples_that_change_in_the_past_are_noticed(window):
    rolling, current = PhasorEstimator(), window.current.copy()
    before = rolling.fit(window).model.impedance
    current[600:620, 2] = np.nan
    struck = replace(window, current=current)
    after = rolling.fit(struck).model.impedance
    assert not np.array_equal(before, after)
    assert np.array_equal(after, PhasorEstimator().fit(struck).model.impedance)


def test_a_summary_stops_growing(window):
    found, _ = RunningSummary().update(window, ())
    assert found.counts.sum() > 0.95 * len(window)
    assert sum(map(len, found.bands)) < len(window) / 8


@pytest.mark.parametrize("seed", range(5))
def test_white_noise_keeps_its_variance_in_every_band_however_it_is_cut(seed):
    random, layout = (
        np.random.default_rng(seed),
        Layout(0, np.arange(200), np.arange(0), (), np.arange(0), 1),
    )
    series = random.normal(size=(900, 200)) + 5 + 0j
    first, *later = (
        Summary.of(part, layout) for part in np.split(series, np.sort(random.integers(0, 900, 4)))
    )
    for part in later:
        first = first.followed_by(part)
    assert first.mean == pytest.approx(series.mean(axis=0))
    variances = [np.sum(abs(band) ** 2) / 200 for band in first.bands] / first.counts
    assert variances == pytest.approx(np.ones(5), rel=0.15)


def test_the_normal_equations_are_those_of_the_plain_weighted_regression(window):
    found = Samples.of(window, (), RunningSummary())
    fit, moves, bands = fit_impedance(found), found.moves, found.bands
    shape, noise, nodes = fit.basis, fit.noise, found.nodes
    normal, right = shape.normal_equations(moves.current, moves.drop, bands, noise)
    plain, pull = np.zeros_like(normal), np.zeros_like(right)
    drops = np.kron(np.eye(2), np.column_stack([-np.ones(nodes), np.eye(nodes)]))
    for index, band in enumerate(bands.slices):
        covariance = np.diag((noise.channels**2 * noise.meter_noise_factor[index, :, None]).ravel())
        covariance += noise.loadings * noise.along[index] @ noise.loadings.T
        weight = np.linalg.inv(drops @ covariance @ drops.T)
        for current, drop in zip(moves.current[band], moves.drop[band], strict=True):
            slopes = np.array([shape.matrix(unit) @ current for unit in np.eye(len(right))]).T
            slopes = np.vstack([slopes.real, slopes.imag])
            plain += slopes.T @ weight @ slopes
            pull += slopes.T @ weight @ np.append(drop.real, drop.imag)
    assert abs(normal - plain).max() < 1e-7 * abs(plain).max()
    assert abs(right - pull).max() < 1e-7 * abs(pull).max()


def test_filling_keeps_what_was_heard_and_comes_near_what_was_not():
    whole = samples(replace(SMALL, meters=replace(SMALL.meters, dropout_share=0)), 30)
    silent = np.ones(whole.voltage.shape)
    silent[40:52, 0] = silent[45:60, 2] = silent[-5:, 3] = np.nan
    found = filled(replace(whole, voltage=whole.voltage * silent, current=whole.current * silent))
    known = np.isfinite(silent)
    assert found.injection[known] == pytest.approx(whole.injection[known])
    assert abs(abs(found.voltage) - abs(whole.voltage)).max() < 2e-3
    assert abs(found.injection - whole.injection).max() < 0.1 * abs(whole.injection[:, 0]).mean()


def test_only_holes_that_hide_a_step_or_are_long_or_open_are_left_out():
    power = 1 + 0.01 * np.random.default_rng(0).normal(size=(200, 3)) + 0j
    power[100:, 1] += 0.5
    power[95:107, 1] = power[30:42, 1] = power[95:107, 2] = np.nan
    power[130:170, 2] = power[-4:, 0] = np.nan
    left_out = [*range(95, 107), *range(130, 170), *range(196, 200)]
    assert np.flatnonzero(~fillable(power, 32)).tolist() == left_out
