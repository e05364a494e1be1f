"""The calibration's parts, against OpenDSS, finite differences and the dense formulas."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from dlmp.estimators.calibrated.feeder import Feeder
from dlmp.estimators.calibrated.posterior import Posterior, Prior
from dlmp.estimators.readings import MeterLog, Reading
from dlmp.files.networks.opendss import read_opendss
from dlmp.grid import multiphase_flow
from dlmp.grid.nodal import NodalEquations
from dlmp.grid.nodes import Node
from tests.support.lane import LANE

EDITS = """
Edit Line.mill_green length=2.7
Edit Transformer.reg wdg=2 tap={ratio}
Disable Capacitor.green
Close Line.tie 1
Open Line.lane2 1
Set ControlMode=Off
"""


@pytest.fixture(scope="module")
def feeder():
    return Feeder(read_opendss(LANE))


def changed(feeder):
    setting = feeder.file_setting
    setting.stretch[feeder.section[feeder.index["line.mill_green"]]] = np.log(1.5)
    setting.controls[[0, -1]] = -3, -1
    return replace(setting, flipped=frozenset(feeder.index[f"line.{n}"] for n in ("tie", "lane2")))


def test_a_setting_is_the_network_that_opendss_makes_of_the_same_edits(feeder, tmp_path):
    setting, script = changed(feeder), tmp_path / "edited.dss"
    script.write_text(f'Redirect "{LANE}"\n' + EDITS.format(ratio=feeder.ratios(setting)[0]))
    ours, theirs, stated = (
        multiphase_flow.power_flow(network).set_index(["bus", "phase"])["v_pu"]
        for network in (feeder.network_at(setting), read_opendss(script), feeder.network)
    )
    # What is left is the charging of the open lines.
    assert abs(ours - theirs).max() < 2e-5
    assert abs(stated - theirs).max() > 0.02


def test_the_effects_of_lengths_taps_capacitors_and_the_source_are_their_derivatives(feeder):
    setting = replace(changed(feeder), source=0.001 + 0.004j)
    equations = NodalEquations(feeder.network_at(setting))
    emf = feeder.elements.emf
    volts = equations.at_terminals @ equations.no_load(emf) - emf / 1e3 / equations.terminal_kv
    volts *= 1 + 0.001 * np.random.default_rng(0).standard_normal(len(volts))
    effects = feeder.effects(setting, equations, volts).toarray()

    def currents(step):
        stretch, source, controls = np.split(step, [feeder.sections, feeder.sections + 2])
        own = replace(
            setting,
            stretch=setting.stretch + stretch,
            source=setting.source + complex(*source),
            controls=setting.controls + controls,
        )
        return NodalEquations(feeder.network_at(own)).primitive @ volts

    for effect, step in zip(effects.T, 1e-5 * np.eye(effects.shape[1]), strict=True):
        slope = (currents(step) - currents(-step)) / 2e-5
        assert abs(effect - slope).max() <= 1e-4 * abs(slope).max() + 1e-6


def problem(seed, truth, far=0.0, whole=False):
    random, count = np.random.default_rng(seed), len(truth)
    matrix = 5 * random.standard_normal((30, count))
    seen = matrix @ truth + random.standard_normal(30)
    prior = Prior(
        mean=np.full(count, 0.05),
        variance=np.full(count, 4.0 if whole else 0.01),
        far=np.full(count, far),
        odds=np.full(count, -7.0),
        choice=np.full(count, -1),
        whole=np.full(count, whole),
    )
    return matrix, seen, prior, Posterior(matrix.T @ matrix, matrix.T @ seen, prior)


@pytest.mark.parametrize("seed", range(3))
def test_the_posterior_and_its_evidence_are_those_of_the_dense_formulas(seed):
    matrix, seen, prior, posterior = problem(seed, np.linspace(-0.1, 0.1, 6))
    covariance = np.linalg.inv(matrix.T @ matrix + np.diag(1 / prior.variance))
    assert posterior.mean == pytest.approx(
        covariance @ (matrix.T @ seen + prior.mean / prior.variance)
    )
    assert posterior.error == pytest.approx(np.sqrt(np.diag(covariance)))
    draws = posterior.draws(np.random.default_rng(0), 20_000)
    assert np.cov(draws.T) == pytest.approx(covariance, abs=0.05 * covariance.max())

    def likelihood(mean):
        marginal = multivariate_normal(mean, np.eye(30) + (matrix * prior.variance) @ matrix.T)
        return marginal.logpdf(seen) - multivariate_normal(np.zeros(30)).logpdf(seen)

    assert posterior.evidence() == pytest.approx(likelihood(matrix @ prior.mean))
    column = np.cos(np.arange(30.0))
    gain = posterior.gain(matrix.T @ column, column @ column, column @ seen)
    assert gain == pytest.approx(likelihood(matrix @ prior.mean + column) - posterior.evidence())


@pytest.mark.parametrize("seed", range(5))
def test_only_the_unknowns_that_are_far_out_are_admitted(seed):
    *_, posterior = problem(seed, np.array([0, 2, 0, 0, -3, 0, 0, 0.0]), far=4.0)
    posterior.select()
    assert sorted(posterior.admitted) == [1, 4]
    assert posterior.mean[[1, 4]] == pytest.approx([2, -3], abs=0.2)


@pytest.mark.parametrize("seed", range(10))
def test_no_change_of_one_unknown_or_exchange_of_two_beats_the_selection(seed):
    random, count = np.random.default_rng(seed), 6
    # Columns this alike lead a greedy choice astray.
    matrix = 4 * random.standard_normal((12, 2)) @ random.standard_normal((2, count))
    matrix += 0.7 * random.standard_normal((12, count))
    seen = matrix[:, 0] + matrix[:, 3] + random.standard_normal(12)
    is_choice, odds = np.arange(count) < 3, np.full(count, -3.0)
    choice = np.where(is_choice, np.arange(count), -1)
    prior = Prior(0 * odds, 0 * odds + 1e-4, 4.0 * ~is_choice, odds, choice, 0 * odds > 0)
    posterior = Posterior(matrix.T @ matrix, matrix.T @ seen, prior)
    posterior.select()

    def evidence(admitted):
        own = np.isin(np.arange(count), list(admitted))
        variance = np.eye(12) + (matrix * (prior.variance + prior.far * own)) @ matrix.T
        return multivariate_normal(matrix @ (own & is_choice), variance).logpdf(seen) + odds @ own

    found = set(posterior.admitted)
    for k in found:
        rivals = [evidence(found ^ {k, other}) for other in range(count)]
        assert posterior.margin(k) == pytest.approx(evidence(found) - max(rivals), abs=1e-6)
        assert posterior.margin(k) > -1e-3
    assert max(evidence(found | {k}) for k in range(count)) <= evidence(found) + 1e-3


def test_a_position_is_rounded_only_where_it_is_whole():
    *_, posterior = problem(0, np.array([2, -1, 0.5]), whole=True)
    posterior.round()
    assert posterior.mean[:2] == pytest.approx([2, -1], abs=1e-9)
    assert posterior.mean[2] == pytest.approx(0.5, abs=0.12)


def test_readings_give_means_only_of_intervals_that_they_cover_and_once_they_have_ended():
    log = MeterLog()
    for start, power in ((0, 1 + 1j), (5, 3 + 2j), (15, 9 + 0j), (20, 7 + 0j), (25, 7 + 0j)):
        log.add(Node("short", "a"), Reading(start, start + 5, power, 230.0))
    log.add(Node("long"), Reading(0, 20, complex(4, np.nan), np.nan))
    means = log.means(np.array([0, 10, 20]), np.array([10, 20, 30]), now_ns=29)
    assert means.power[0, 0] == 2 + 1.5j
    assert np.isnan(means.power[1:, 0].real).all()
    assert means.power.real[:2, 1].tolist() == [4, 4]
    assert np.isnan(means.power.imag[:, 1]).all()
    assert means.exact[0].tolist() == [1, 0.5]
