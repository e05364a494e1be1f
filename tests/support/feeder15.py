"""The 15-node study of Mieth and Dvorkin, and its optima.

They solve the paper's model with its errata mended, as docs/uncertainty.md lists them. The cases
named for a table take the costs and the quantile that give that table's printed figures.
"""

from dataclasses import replace
from functools import cache
from pathlib import Path
from statistics import NormalDist
from types import SimpleNamespace

from dlmp.engine.study import Study
from dlmp.market.chance.policy import Lpv
from dlmp.market.chance.settings import ChanceSettings
from dlmp.market.deterministic import Deterministic

EXAMPLE = Path(__file__).parents[2] / "examples" / "feeder15.toml"
RISK_II = NormalDist().cdf(-1.945)
_CLEARED = {}


@cache
def _study(model):
    study = Study.load(EXAMPLE, model=model, policy="lpv")
    return study.case(), study.model(), study.policy().settings


def cleared(model="lindistflow", **changes):
    """The example with some settings changed. Each is cleared once."""
    if (key := repr((model, changes))) not in _CLEARED:
        _CLEARED[key] = _clear(model, **changes)
    return _CLEARED[key]


def _clear(model, policy="lpv", quadratic=5, **changes):
    case, model, settings = _study(model)
    units = tuple(replace(unit, cost_quadratic=quadratic) for unit in case.participants[0])
    case = replace(case, participants=(units,))
    settings = ChanceSettings(**dict(settings) | changes)
    clearing = (Lpv(settings) if policy == "lpv" else Deterministic()).clear(case, model)
    return SimpleNamespace(case=case, model=model, settings=settings, clearing=clearing)


def _numbers(text):
    return [float(word) for word in text.split()]


# `supply` and `shares` are for buses 0, 6 and 11, and `correction` is the paper's nu there.
OPTIMA = {
    "table I": SimpleNamespace(
        changes={"policy": "deterministic", "quadratic": 0.73927},
        cost=53.944665,
        supply=[(0.9938 + 0.3437j), (0.2779 + 0.0055j), (0.1404 + 0.0318j)],
        price_p=_numbers(
            "50 50 50 50 50 50 10.4109 10.2076 10.2076 10.2076 10.2076 10.2076 50 50 50"
        ),
        price_q=_numbers("0 0 0 0 0 0 0 0 0 0 0 0 0 0 0"),
        voltage=_numbers(
            "1 0.97467 1.01174 1.06725 1.07069 1.07423 1.08565 1.08635 1.07696 1.07783 "
            "1.08089 1.08249 0.98262 0.9778 0.97503"
        ),
    ),
    "table II, prices": SimpleNamespace(
        changes={
            "quadratic": 3.59089,
            "generation_risk": RISK_II,
            "voltage_risk": "off",
            "substation_balancing_cost": 7162.74,
            "balancing_cost": {"der6": 35.8137, "der11": 35.8137},
        },
        cost=55.044605,
        supply=[(0.9938 + 0.3437j), (0.2779 + 0.0055j), (0.1404 + 0.0318j)],
        price_p=_numbers("50 50 50 50 50 50 11.9958 8.7679 8.7679 8.7679 8.7679 8.7679 50 50 50"),
        price_q=_numbers("0 0 0 0 0 0 0 0 0 0 0 0 0 0 0"),
        voltage=_numbers(
            "1 0.97467 1.01174 1.06725 1.07069 1.07423 1.08565 1.08635 1.07696 1.07783 "
            "1.08089 1.08249 0.98262 0.9778 0.97503"
        ),
        shares=[0.003231, 0.646139, 0.35063],
        gamma=1.96156,
        correction=[0.0, 0.0, 0.0],
    ),
    "table II, gamma": SimpleNamespace(
        changes={
            "generation_risk": RISK_II,
            "voltage_risk": "off",
            "substation_balancing_cost": 1000,
        },
        cost=54.472673,
        supply=[(0.9938 + 0.3437j), (0.2779 + 0.0055j), (0.1404 + 0.0318j)],
        price_p=_numbers(
            "50 50 50 50 50 50 12.779 11.0912 11.0912 11.0912 11.0912 11.0912 50 50 50"
        ),
        price_q=_numbers("0 0 0 0 0 0 0 0 0 0 0 0 0 0 0"),
        voltage=_numbers(
            "1 0.97467 1.01174 1.06725 1.07069 1.07423 1.08565 1.08635 1.07696 1.07783 "
            "1.08089 1.08249 0.98262 0.9778 0.97503"
        ),
        shares=[0.003231, 0.646139, 0.35063],
        gamma=0.27386,
        correction=[0.0, 0.0, 0.0],
    ),
    "DET": SimpleNamespace(
        changes={"policy": "deterministic"},
        cost=54.357703,
        supply=[(0.9938 + 0.3437j), (0.2779 + 0.0055j), (0.1404 + 0.0318j)],
        price_p=_numbers("50 50 50 50 50 50 12.779 11.404 11.404 11.404 11.404 11.404 50 50 50"),
        price_q=_numbers("0 0 0 0 0 0 0 0 0 0 0 0 0 0 0"),
        voltage=_numbers(
            "1 0.97467 1.01174 1.06725 1.07069 1.07423 1.08565 1.08635 1.07696 1.07783 "
            "1.08089 1.08249 0.98262 0.9778 0.97503"
        ),
    ),
    "GEN-CC": SimpleNamespace(
        changes={"voltage_risk": "off"},
        cost=54.465855,
        supply=[(0.9938 + 0.3437j), (0.2779 + 0.0055j), (0.1404 + 0.0318j)],
        price_p=_numbers(
            "50 50 50 50 50 50 12.779 11.1993 11.1993 11.1993 11.1993 11.1993 50 50 50"
        ),
        price_q=_numbers("0 0 0 0 0 0 0 0 0 0 0 0 0 0 0"),
        voltage=_numbers(
            "1 0.97467 1.01174 1.06725 1.07069 1.07423 1.08565 1.08635 1.07696 1.07783 "
            "1.08089 1.08249 0.98262 0.9778 0.97503"
        ),
        shares=[0.007227, 0.578161, 0.414612],
        gamma=0.24504,
        correction=[0.0, 0.0, 0.0],
    ),
    "VOLT-CC": SimpleNamespace(
        changes={},
        cost=56.073353,
        supply=[(1.017219 + 0.495538j), (0.263308 - 0.079694j), (0.131573 - 0.034844j)],
        price_p=_numbers(
            "50 49.9786 48.0852 45.1175 44.872 44.6471 12.6331 9.5852 10.7275 10.86 11.1793 "
            "11.3157 50 50 50"
        ),
        price_q=_numbers(
            "0 -2.5731 -5.2792 -9.5206 -9.8714 -10.194 0 -2.4742 -0.8426 -0.6532 -0.1961 0 0 0 0"
        ),
        voltage=_numbers(
            "1 0.95577 0.97194 0.99675 0.99784 0.99923 1.00499 1.01301 1.00294 1.00283 "
            "1.00362 1.00427 0.98262 0.9778 0.97503"
        ),
        shares=[0.212369, 0.405172, 0.38246],
        gamma=7.20074,
        correction=[0.0, 7.02901, 7.03864],
    ),
    "VOLT-CC, polygon": SimpleNamespace(
        changes={"polygon": True},
        cost=56.668331,
        supply=[(1.032123 + 0.486722j), (0.255403 - 0.078462j), (0.124575 - 0.02726j)],
        price_p=_numbers(
            "50 49.9803 48.2439 45.5223 45.5087 45.4962 12.554 7.0572 8.0484 8.0484 8.0484 "
            "8.0484 50 50 50"
        ),
        price_q=_numbers("0 -2.3598 -4.8415 -8.7313 -8.7507 -8.7686 0 -1.4158 0 0 0 0 0 0 0"),
        voltage=_numbers(
            "1 0.95686 0.9728 0.99728 0.99824 0.99953 1.00499 1.01368 1.00361 1.00355 1.00442 "
            "1.00512 0.98262 0.9778 0.97503"
        ),
        shares=[0.216326, 0.415795, 0.367879],
        gamma=7.33489,
        correction=[0.0, 7.15867, 6.09627],
    ),
    "EQV-CC": SimpleNamespace(
        changes={"flow_risk": 0.1},
        cost=63.814538,
        supply=[(1.188561 + 0.374686j), (0.151526 - 0.025486j), (0.072013 + 0.0318j)],
        price_p=_numbers(
            "50 49.9793 48.1487 45.2795 45.2795 45.2795 10.9271 3.8377 4.922 4.922 4.922 "
            "4.922 50 50 50"
        ),
        price_q=_numbers("0 -2.4878 -5.104 -9.2047 -9.2047 -9.2047 0 -1.5486 0 0 0 0 0 0 0"),
        voltage=_numbers(
            "1 0.97065 0.9867 1.01134 1.01176 1.01255 1.0166 1.02878 1.01886 1.01911 1.02073 "
            "1.02174 0.98262 0.9778 0.97503"
        ),
        shares=[0.339873, 0.447466, 0.212661],
        gamma=11.52398,
        correction=[0.0, 11.13516, 9.47042],
    ),
}
