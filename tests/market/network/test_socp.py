import numpy as np
import pytest

import dlmp
from dlmp.grid.limits import Limit
from dlmp.grid.participants import Generator
from dlmp.simulators.study import study33
from tests.support.markets import both_prices, clear, model_of, small_case, small_feeder
from tests.support.matpower import published, write_case

# Yuan, Hesamzadeh and Biggar, Table I.
TABLE_ONE = {"case14": 8076.99, "case57": 41673.08, "case118": 129619.60, "case300": 718109.18}


def cleared(name, folder, options=""):
    write_case(published(name), folder / "c.m")
    (folder / "c.toml").write_text(f'[network]\nfile = "c.m"\n{options}\n')
    return dlmp.clear(folder / "c.toml", model="socp")


@pytest.mark.parametrize("name", TABLE_ONE)
def test_cost_is_within_three_in_a_thousand_of_the_papers(name, tmp_path):
    clearing = cleared(name, tmp_path)
    assert 4 * clearing.cost == pytest.approx(TABLE_ONE[name], rel=3e-3)
    assert clearing.quality() == "degraded"
    assert clearing.figures["loop_angle_gap_degrees"] > 0.1


def test_envelopes_raise_the_bound_and_it_stays_one(tmp_path):
    options = ("", 'angles = "envelopes"\nangle_max_degrees = 10', 'angles = "linear"')
    free, hulled, linear = (cleared("case14", tmp_path, option) for option in options)
    exact = dlmp.clear(tmp_path / "c.m")
    assert free.cost + 1e-3 < hulled.cost < exact.cost
    errors = [abs(both_prices(c) - both_prices(exact)).max() for c in (linear, free)]
    assert errors[0] < errors[1]


def test_while_it_is_tight_on_a_radial_feeder_its_prices_are_exact():
    world = study33()
    case = world.case(world.start, 3)
    relaxed, exact = (clear(case, model_of(name, world.feeder, case)) for name in ("socp", "ac"))
    assert not relaxed.flags
    assert relaxed.figures["relaxation_gap_mva"] < 1e-6
    for part in ("price_p", "price_q", "congestion", "voltage"):
        np.testing.assert_allclose(
            getattr(relaxed.prices, part), getattr(exact.prices, part), atol=1e-3
        )


def test_an_inexact_relaxation_is_flagged_and_tightening_closes_its_gap():
    unit = Generator(id="solar", bus="c", p_max_mw=8)
    case = small_case([30], [unit], limits=(Limit("voltage", "c", upper=1.03),))
    feeder = small_feeder()
    exact, loose = (clear(case, model_of(name, feeder, case)) for name in ("ac", "socp"))
    tight = clear(case, model_of("socp", feeder, case, tighten=True))
    assert loose.figures["relaxation_gap_mva"] > 0.1
    assert "line bc loses" in loose.reason()
    assert loose.cost < exact.cost - 1
    assert tight.figures["relaxation_gap_mva"] < 1e-5
    assert tight.cost == pytest.approx(exact.cost, rel=1e-3)
    assert "caps are in the prices" in tight.reason()
