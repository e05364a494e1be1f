"""Each model and policy is refused by name, or is flagged, or prices its own cost."""

import pytest

from tests.support.pairs import MODELS, POLICIES, judge

pytestmark = pytest.mark.slow

SEED = 0
# Of the pairs that are not refused, so many may be flagged or have no prices.
MOST_UNCHECKED = 0.15


def test_prices_are_the_derivatives_of_the_cost_and_few_hide_behind_a_flag():
    verdicts = {(m, p): judge(m, p, SEED, thorough=False) for m in MODELS for p in POLICIES}

    def pairs(*outcomes):
        return {pair: each.why for pair, each in verdicts.items() if each.outcome in outcomes}

    assert pairs("wrong") == {}
    assert {model for model, _ in pairs("refused")} == {"socp on OpenDSS", "lindistflow on OpenDSS"}
    unchecked, exact = pairs("flagged", "no prices"), pairs("exact")
    assert len(unchecked) <= MOST_UNCHECKED * (len(unchecked) + len(exact)), unchecked
    # Nor may any one model or policy go unchecked, or a margin never bind.
    assert {name for pair in unchecked for name in pair} <= {
        name for pair in exact for name in pair
    }
    assert sum(each.margins_bind for each in verdicts.values()) > len(exact) / 3
