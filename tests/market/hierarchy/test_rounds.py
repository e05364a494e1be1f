from dataclasses import replace

import numpy as np
import pytest

from dlmp.common.flags import Quality
from dlmp.engine.pipeline import Pipeline
from dlmp.grid.limits import rating
from dlmp.grid.network import Branch, Bus, Network
from dlmp.grid.participants import Generator
from dlmp.market.deterministic import Deterministic
from dlmp.market.hierarchy.central import Central
from dlmp.market.hierarchy.local import Local
from dlmp.market.hierarchy.operator import Operator, Rules
from dlmp.market.hierarchy.quotes import Award, Bid, Boundary, Close, Gap, P, Side
from dlmp.market.hierarchy.together import clear_together
from dlmp.market.network.models import Ac, LinDistFlow, Socp
from dlmp.simulators.noise import Upstream
from dlmp.simulators.world import World
from tests.support.daemons import Market, at
from tests.support.hierarchies import random_hierarchy, scaled

pytestmark = pytest.mark.slow

RULES = Rules()


def assert_central(operators, outcomes, price=0.005):
    apart = Central(operators).difference(outcomes)
    assert abs(apart.cost_share) < 1e-5 and max(apart.price_p, apart.price_q) < price


@pytest.fixture(scope="module")
def chain():
    """Three operators, one below the other."""
    operators = random_hierarchy(8)
    assert [operator.parent for operator in operators] == [None, "top", "top.0"]
    return operators


@pytest.fixture(scope="module")
def agreed(chain):
    return clear_together(chain, RULES)


# Newton steps alone would cycle on the first.
@pytest.mark.parametrize(("seed", "periods"), [(2, 1), (3, 3)])
def test_random_hierarchies_reach_the_central_optimum(seed, periods):
    operators = random_hierarchy(seed, periods)
    outcomes = clear_together(operators, RULES)
    assert_central(operators, outcomes)
    assert not any(outcome.published.flags for outcome in outcomes.values())


@pytest.mark.parametrize("kind", [Socp, LinDistFlow])
def test_the_other_models_agree_with_their_own_central_clearing(kind, chain):
    options = {"angles": "linear"} if kind is Socp else {}
    operators = [
        replace(o, model=kind(network=o.model.network, buses=o.model.buses, **options))
        for o in chain
    ]
    assert_central(operators, clear_together(operators, RULES), price=0.05)


def test_a_bid_foretells_how_the_childs_cost_and_marginal_prices_move(chain, agreed):
    child, boundary = chain[2], agreed[chain[2].name].boundary
    unit = Generator(id="g", bus=child.case.buses[-1], p_max_mw=5, cost_quadratic=100)
    case = replace(child.case, participants=((unit,),), limits=())
    here = Local(case, child.model, boundary)
    bid, award = here.quote(None, Gap(), 0), boundary.parent.quote
    nudge = np.zeros_like(award.price)
    nudge[:, P] = 1
    side = Side(child.parent_buses, replace(award, price=award.price + nudge))
    moved = Local(case, child.model, Boundary(parent=side))
    there = moved.cleared.parent.quote
    step = (there.schedule - bid.schedule).ravel()
    rise = (there.price - bid.price)[:, P].mean()
    assert rise > 0.9
    assert -(bid.slope @ step).reshape(nudge.shape)[:, P].mean() == pytest.approx(rise, rel=0.02)
    foretold = -bid.price.ravel() @ step + step @ bid.slope @ step / 2
    assert moved.clearing.cost - here.clearing.cost == pytest.approx(foretold, rel=1e-3)


def test_one_shot_bids_are_flagged_unless_they_start_near_the_answer(chain, agreed):
    cold = clear_together(chain, Rules(max_rounds=1))
    assert all(
        "after 1 round the operators still differ" in o.published.reason() for o in cold.values()
    )
    earlier = {name: o.boundary.parent and o.boundary.parent.quote for name, o in agreed.items()}
    later = [replace(o, earlier=earlier[o.name]) for o in scaled(chain, 1.02)]
    warm = clear_together(later, Rules(max_rounds=1))
    assert warm["top"].rounds == 1
    assert_central(later, warm, price=0.05)


def test_a_silent_child_is_flagged_and_its_forecast_stands_in(chain):
    top, middle, leaf = chain
    drawn = np.full((1, len(leaf.parent_buses)), 0.1 + 0.02j)
    outcomes = clear_together([top, replace(middle, expected={leaf.name: drawn})], RULES)
    assert outcomes[middle.name].case.load.sum() == pytest.approx(
        middle.case.load.sum() + drawn.sum()
    )
    assert f"{leaf.name} made no bid in time" in outcomes[middle.name].published.reason()
    assert outcomes["top"].published.quality() is Quality.DEGRADED


def test_a_child_with_no_parent_still_clears_its_own_children(chain):
    outcomes = clear_together(chain[1:], RULES)
    middle, leaf = outcomes.values()
    assert middle.published.quality() is leaf.published.quality() is Quality.FALLBACK
    assert middle.clearing.prices.price_p[0, 0] == pytest.approx(chain[1].case.price[0].real)
    assert middle.gap.within(RULES.gap)


@pytest.mark.parametrize(("kind", "lost"), [(Award, 1), (Award, 2), (Bid, 1)])
def test_a_lost_message_leaves_every_operator_cleared_and_flagged(chain, kind, lost):
    def carry(sender, receiver, message):
        gone = "top" in (sender, receiver) and isinstance(message, kind) and message.round == lost
        return None if gone else message

    outcomes = clear_together(chain, RULES, carry)
    assert all(outcome.published.quality() is not Quality.GOOD for outcome in outcomes.values())


@pytest.mark.parametrize("kind", [Bid, Award, Close])
def test_a_message_that_leaves_out_its_quality_is_not_taken_as_good(chain, kind):
    def carry(sender, receiver, message):
        bare = "top" in (sender, receiver) and isinstance(message, kind)
        return replace(message, quality=()) if bare else message

    outcomes = clear_together(chain, RULES, carry)
    assert outcomes["top" if kind is Bid else "top.0"].published.quality() is not Quality.GOOD


def test_a_parents_scarcity_reaches_its_children_without_the_limits_name(chain):
    top = chain[0]
    case = replace(top.case, limits=(*top.case.limits, *rating("l0", 0.01)), scarcity_price=500)
    case = replace(case, load=case.load * 3)
    operators = [replace(o, case=replace(o.case, scarcity_price=500)) for o in chain[1:]]
    outcomes = clear_together([replace(top, case=case), *operators], RULES)
    assert "l0" in outcomes["top"].published.reason()
    leaf = outcomes[chain[2].name].published
    assert leaf.quality() is Quality.SCARCITY and "l0" not in leaf.reason()


@pytest.fixture(scope="module")
def measured(tmp_path_factory):
    """A case, the model that is fitted to its meters, and its true network."""
    market = Market(tmp_path_factory.mktemp("market"), market={"horizon_periods": 2})
    pipeline, end_ns = Pipeline(market.config), int(at(1).timestamp()) * 10**9
    # A wandering source would leave its impedance in doubt.
    for frames in World(replace(market.scenario, upstream=Upstream.steady())).run(end_ns):
        pipeline.ingest(frames)
    (result,) = pipeline.advance(end_ns)
    source = result.model.solve(0 * result.case.load, result.case.unmetered).values.voltage[0, 0]
    network = Network.assemble(
        [Bus(id=bus, slack=bus == "1", v_set_pu=source) for bus in result.case.buses],
        [
            Branch(id=n.id, from_bus=n.from_bus, to_bus=n.to_bus, impedance=n.impedance_ohm / 144)
            for n in market.scenario.feeder.lines
        ],
    )
    return result.case, result.model, Ac(network=network, buses=network.priced)


def test_a_measured_parent_gives_the_prices_of_its_true_network(measured):
    case, fitted, true = measured
    leaf = next(o for o in reversed(random_hierarchy(8, 2, False)) if not o.children)
    ties = leaf.parent_buses[:1]
    buses = [replace(bus, slack=bus.id in ties) for bus in leaf.model.network.buses]
    network = Network.assemble(buses, leaf.model.network.branches)
    child = replace(
        leaf,
        parent="top",
        parent_buses=ties,
        case=replace(leaf.case, start=case.start, period=case.period),
        model=Ac(network=network, buses=network.priced),
    )
    top = Operator(name="top", case=case, model=fitted, children={child.name: ("3",)})
    assert_central([replace(top, model=true), child], clear_together([top, child], RULES))


def test_a_measured_child_clears_as_it_would_at_its_parents_price(measured):
    case, fitted, true = measured
    top = Operator(name="top", case=case, model=true, children={"child": ("3",)})
    child = Operator(name="child", case=case, model=fitted, parent="top", parent_buses=("1",))
    outcomes = clear_together([top, child], RULES)
    award, own = outcomes["top"].cleared.children["child"].quote, outcomes["child"].published
    alone = Deterministic().clear(replace(case, price=award.power_price[:, 0]), fitted)
    assert not own.flags and (award.power_price.real > case.price.real[:, None] + 1).all()
    for part in ("energy", "loss", "price_q"):
        assert getattr(own.prices, part) == pytest.approx(getattr(alone.prices, part), abs=0.005)
    drawn = case.load.sum(axis=1) - own.dispatch.power.sum(axis=1)
    assert 0 < (award.power[:, 0] - drawn).real.min() < 0.05 * drawn.real.max()
