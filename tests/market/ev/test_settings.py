import shutil

import pytest

import dlmp
from tests.support.fleets import EXAMPLE


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('bus = "LP2", vehicles', 'bus = "LP 2", vehicles', "no bus: did you mean 'LP2'"),
        ('id = "B-LP1"', 'id = "A-LP1"', "'A-LP1' names more than one fleet"),
        ("vehicles = 13", "vehicles = 1.5", "(id 'A-LP1'), vehicles"),
        ("vehicles = 13", 'vehicles = 13, vehicle = "cart"', "no vehicle: did you mean 'car'"),
        ("soc_initial = 0.5", "soc_initial = 50", "soc_initial"),
        ("soc_min = 0.2", "soc_min = 0.9", "must not exceed soc_max"),
        ("return_hour = 23", "return_hour = 1", "for the next day, add 24"),
        ("return_hour = 23", "return_hour = 3", "km takes time"),
        ("probability = 0.00169", "probability = 0.9", "add up to 1.70135"),
        ("risk = 0.05", "risk = 0.9", "lets all of driving 'weekday' go unserved"),
        ("risk = 0.05", 'time_zone = "Bornholm"', "such as Europe/Copenhagen"),
        ("price_sensitivity = 0.001", "price_sensitivity = 0", "price_sensitivity"),
        (
            "[market]",
            '[[generator]]\nid = "A-LP1"\nbus = "LP1"\np_max_mw = 1\n[market]',
            "another participant",
        ),
    ],
)
def test_a_fault_names_the_file_the_key_and_the_mend(old, new, words, tmp_path):
    shutil.copy(EXAMPLE.with_name("ev-bornholm-spot.csv"), tmp_path)
    (path := tmp_path / "case.toml").write_text(EXAMPLE.read_text().replace(old, new, 1))
    with pytest.raises(dlmp.InputError, match=r"case\.toml: \[policy.ev-tariff\]") as fault:
        dlmp.clear(path, policy="ev-tariff")
    assert words in str(fault.value)


def test_with_no_fleet_it_says_that_it_planned_nothing():
    path = EXAMPLE.with_name("feeder15.toml")
    idle, plain = (dlmp.clear(path, policy=name) for name in ("ev-tariff", "deterministic"))
    assert idle.quality() == "degraded" and "has no fleet" in idle.reason()
    assert idle.prices.price_p == pytest.approx(plain.prices.price_p)
