import pytest

import dlmp
from tests.support.feeder15 import EXAMPLE

SIGMA = "sigma_share = 0.2"


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("voltage_risk = 0.01", "voltage_risk = 5", "voltage_risk: give a probability"),
        ("voltage_risk = 0.01", "voltage_risk = 0", "voltage_risk: give a probability"),
        ("voltage_risk = 0.01", "voltage_risk = false", 'or "off"'),
        ("voltage_risk", "volt_risk", "did you mean 'voltage_risk'"),
        (SIGMA, "sigma_share = nan", "sigma_share"),
        (SIGMA, "correlation = 0.5", "correlation needs"),
        (SIGMA, "sigma_mw = { 15 = 0.1 }", "sigma_mw names '15', which is no bus"),
        (SIGMA, "sigma_mw = { 5 = -0.1 }", "[sigma_mw], 5: -0.1"),
        (SIGMA, "balancing_cost = { der7 = 1 }", "no generator: did you mean 'der6'"),
        (SIGMA, "shares = { der6 = 0.5 }", "shares are fixed"),
        ('participation = "optimised"', "shares = { der6 = 0.6, der11 = 0.6 }", "add up to 1.2"),
        (SIGMA, 'covariance = { buses = ["1", "2"], mw2 = [[1, 0]] }', "needs 2 rows of 2"),
        (SIGMA, 'covariance = { buses = ["1", "2"], mw2 = [[1, 0], [1, 1]] }', "not symmetric"),
        (SIGMA, 'covariance = { buses = ["1", "2"], mw2 = [[1, 2], [2, 1]] }', "negative variance"),
        (SIGMA, 'covariance = { buses = ["x"], mw2 = [[1]] }', "names 'x', which is no bus"),
        (SIGMA, SIGMA + '\ncovariance = { buses = ["1"], mw2 = [[1]] }', "give either"),
    ],
)
def test_a_fault_names_the_file_the_key_and_the_mend(old, new, words, tmp_path):
    (path := tmp_path / "case.toml").write_text(EXAMPLE.read_text().replace(old, new))
    with pytest.raises(
        dlmp.InputError, match=r"case\.toml: \[policy.chance-constrained\]"
    ) as fault:
        dlmp.clear(path, policy="lpv")
    assert words in str(fault.value)
