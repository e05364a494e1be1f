"""Whatever flags one running market's prices reaches its neighbours."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

from dlmp.common.errors import ModelError
from dlmp.common.flags import Flag, Quality
from dlmp.common.times import to_ns
from dlmp.daemon.exchange import Exchange
from dlmp.engine.assessment import Assessment, Decision, reproduce
from dlmp.engine.hierarchy.member import Member, Negotiation
from dlmp.engine.pipeline import Pipeline
from dlmp.market.case import ForecastErrors
from tests.daemon.test_hierarchy import placed
from tests.support.daemons import PERIOD, Market, at

DOUBT = Flag(Quality.DEGRADED, "a private doubt", 1)


def first_result(market):
    pipeline = Pipeline(market.config)
    for frames in market.world.run(to_ns(at(1))):
        pipeline.ingest(frames)
    return pipeline.advance(to_ns(at(1)))[0]


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    """A result whose second period has no wholesale price."""
    market = Market(tmp_path_factory.mktemp("market"), days=0.1, market={"horizon_periods": 2})
    rows = (f"{at(period).isoformat()},30\n" for period in (0, 1))
    market.config.substation.price_file.write_text("time,price\n" + "".join(rows))
    return first_result(market)


@pytest.fixture
def members(tmp_path, request):
    places = {"top": {"child": "leaf"}, "leaf": {"parent": "top"}}
    found, exchanges = {}, []
    for name, place in places.items():
        config = placed(
            tmp_path / name, name, wait_seconds=60, deadline_seconds=300, **place
        ).config.overridden(policy=getattr(request, "param", None))
        exchanges.append(Exchange(config, wall=False))
        found[name] = Negotiation(Member.of(config), None, exchanges[-1].clearing)
    for sender, receiver in (exchanges, exchanges[::-1]):

        def deliver(sender=sender, receiver=receiver):
            while sender.outbox:
                receiver.put(*sender.outbox.popleft(), False)

        sender.wake = deliver
    return found


def clear(members, fitted, doubter, flags=(), judge=None):
    """Each one's published clearing, or its refusal."""

    def join(name):
        own = name == doubter
        assessment = Assessment(model=fitted.model, flags=flags if own else ())
        try:
            alone = Decision(fitted.case, fitted.clearing, assessment)
            return members[name].join(alone, own and judge).published
        except ModelError as error:
            return error

    with ThreadPoolExecutor(2) as pool:
        return dict(zip(members, pool.map(join, members), strict=True))


@pytest.mark.parametrize("judged", [False, True], ids=["known before", "found at the dispatch"])
@pytest.mark.parametrize(("doubter", "other"), [("top", "leaf"), ("leaf", "top")])
def test_a_doubt_crosses_the_tie_without_its_reason(members, fitted, doubter, other, judged):
    def judge(case, clearing):
        return Assessment(model=fitted.model, flags=(DOUBT,))

    given = {"judge": judge} if judged else {"flags": (DOUBT,)}
    theirs = clear(members, fitted, doubter, **given)[other]
    assert (theirs.quality(0), theirs.quality(1)) == ("good", "degraded")
    assert DOUBT.reason not in theirs.reason(1)


@pytest.mark.parametrize(
    ("doubter", "other", "quality"), [("top", "leaf", "held"), ("leaf", "top", "degraded")]
)
def test_a_model_that_is_refused_at_the_agreed_dispatch_leaves_no_neighbour_good(
    members, fitted, doubter, other, quality
):
    def judge(case, clearing):
        raise ModelError("too little excitation")

    found = clear(members, fitted, doubter, judge=judge)
    assert isinstance(found[doubter], ModelError) and found[other].quality() == quality


@pytest.mark.parametrize(("doubter", "quality"), [("top", "degraded"), ("leaf", "good")])
def test_only_the_tops_wholesale_price_matters(members, fitted, doubter, quality):
    assert "wholesale" in fitted.clearing.reason(1)
    found = clear(members, fitted, doubter, fitted.assessment.flags)
    assert [clearing.quality(1) for clearing in found.values()] == [quality] * 2


@pytest.mark.parametrize(("above", "later"), [("degraded", "held"), ("fallback", "fallback")])
def test_a_fallback_award_is_not_held(members, fitted, above, later):
    clear(members, fitted, "top", (Flag(Quality(above), "a reason"),))
    case = replace(fitted.case, start=fitted.case.start + PERIOD)
    alone = Decision(case, fitted.clearing, Assessment(model=fitted.model))
    assert members["leaf"].join(alone).published.quality() == later


@pytest.mark.parametrize("members", ["lpv"], indirect=True)
def test_measured_operators_keep_margins_for_learnt_errors_and_can_be_audited(
    members, fitted, tmp_path
):
    samples = np.random.default_rng(0).normal(0, 0.01, (20, len(fitted.case.buses) + 1)) + 0j
    case = replace(fitted.case, errors=ForecastErrors(samples, np.ones(2)))
    alone = Decision(case, fitted.clearing, Assessment(model=fitted.model))
    with ThreadPoolExecutor(2) as pool:
        top, leaf = pool.map(lambda member: member.join(alone), members.values())
    config = placed(tmp_path / "audit", "top").config.overridden(policy="lpv")
    for decision in (top, leaf):
        prices = decision.published.prices
        again = reproduce(config, decision.case, decision.assessment).prices
        assert not decision.published.flags and prices.extra["sigma_mw"].min() > 0.005
        assert again.price_p == pytest.approx(prices.price_p, abs=1e-4)
        assert again.extra["lpv"] == pytest.approx(prices.extra["lpv"], abs=1e-4)
    tie = top.published.prices.price_p[:, case.buses.index("2")]
    assert leaf.published.prices.energy[:, 0] == pytest.approx(tie, abs=0.005)
