"""Whatever flags one running market's prices reaches its neighbours."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

from dlmp.common.errors import ModelError
from dlmp.common.flags import Flag, Quality
from dlmp.common.times import to_ns
from dlmp.daemon.exchange import Exchange
from dlmp.engine.assessment import Assessment, Decision
from dlmp.engine.hierarchy.member import Member, Negotiation
from dlmp.engine.pipeline import Pipeline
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
def members(tmp_path):
    places = {"top": {"child": "leaf"}, "leaf": {"parent": "top"}}
    found, exchanges = {}, []
    for name, place in places.items():
        config = placed(
            tmp_path / name, name, wait_seconds=60, deadline_seconds=300, **place
        ).config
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
