"""The market on three phases. They are not coupled, so each is a feeder that can be checked."""

from dataclasses import replace

import numpy as np
import pytest

from dlmp.common.errors import InputError
from dlmp.grid.circuit import Circuit
from dlmp.grid.limits import Limit
from dlmp.grid.nodes import Connections
from dlmp.grid.participants import Generator, Storage
from dlmp.market.case import node_fields
from dlmp.market.price_errors import price_errors
from tests.support.markets import both_prices, clear, exact_circuit, small_case, small_feeder

BALANCED = exact_circuit(small_feeder(), ("a", "b", "c"), ("bc",))
GENERATOR = Generator(id="gen", bus="c", p_max_mw=1, q_max_mvar=0.1, cost_quadratic=90)
BATTERY = Storage(id="cell", bus="b", charge_max_mw=0.2, discharge_max_mw=0.2, energy_max_mwh=0.1)


def by_phase(circuit):
    """A phase carries a third of the power, so its impedance in p.u. is three times as large."""
    return Circuit(
        buses=tuple(np.repeat(circuit.buses, 3).tolist()),
        phases=tuple("abc") * 3,
        lines=circuit.lines,
        conductors=tuple(("bc", phase) for phase in "abc"),
        feed=np.kron(circuit.ratio.conj(), np.eye(3)),
        no_load=circuit.no_load.repeat(3),
        impedance=np.kron(3 * circuit.impedance, np.eye(3)),
        transfer=np.kron(circuit.transfer, np.eye(3)),
        share=circuit.share.repeat(3) / 3,
        fixed=circuit.fixed.repeat(3) / 3,
    )


def phased_case(case, **fields):
    load = case.load.repeat(3, axis=1) / 3
    return replace(case, **node_fields(by_phase(BALANCED)) | {"load": load} | fields)


def test_three_phase_participants_get_the_balanced_prices_and_standard_errors():
    case = small_case([20, 40], [GENERATOR, BATTERY], limits=(Limit("line_p", "bc", upper=0.15),))
    phased = phased_case(case)
    one, three = clear(case, BALANCED), clear(phased, by_phase(BALANCED))
    assert one.prices.congestion.max() > 5
    assert three.dispatch.power == pytest.approx(one.dispatch.power, abs=1e-5)
    assert both_prices(three) == pytest.approx(both_prices(one).repeat(3, axis=1), abs=1e-3)

    draws = [replace(BALANCED, impedance=BALANCED.impedance * size) for size in (0.8, 1.3)]
    case, phased = replace(case, limits=()), replace(phased, limits=())
    model = by_phase(BALANCED)
    errors = price_errors(case, clear(case, BALANCED), BALANCED, draws).price_p
    by_node = price_errors(phased, clear(phased, model), model, list(map(by_phase, draws))).price_p
    assert errors.max() > 0.05 and by_node == pytest.approx(errors.repeat(3, axis=1), abs=1e-3)


def test_a_single_phase_limit_prices_its_own_phase_by_finite_differences():
    units = [replace(GENERATOR, phases="b"), replace(GENERATOR, id="two", phases="bc")]
    limit = Limit("line_i", "bc", upper=0.1, phase="b")
    case, model = phased_case(small_case([30], units), limits=(limit,)), by_phase(BALANCED)
    clearing = clear(case, model)
    assert (abs(clearing.prices.congestion[0, 6:]) > 5).tolist() == [False, True, False]
    for node in range(3, 9):
        step = 1e-3 * np.eye(9)[node]
        more, less = (clear(replace(case, load=case.load + s), model).cost for s in (step, -step))
        assert clearing.prices.price_p[0, node] == pytest.approx((more - less) / 2e-3, abs=2e-3)
    table = clearing.price_table()
    assert list(table.columns[2:4]) == ["bus", "phase"] and "".join(table["phase"]) == "abc" * 3
    assert clearing.limit_table()["phase"].tolist() == ["b"]
    assert limit.describe(upper=True) == "the rated current of line bc phase b"


def test_only_the_priced_nodes_are_published():
    prices = clear(phased_case(small_case([30])), by_phase(BALANCED)).prices
    some = replace(prices, extra={"x": prices.loss}).at(np.arange(9) >= 7)
    assert (some.buses, some.phases) == (("c", "c"), ("b", "c"))
    assert (some.price_p == prices.price_p[:, 7:]).all() and (some.extra["x"] == some.loss).all()


@pytest.mark.parametrize(
    ("phases", "connection", "legs"),
    [
        ("abc", "wye", "a b c"),
        ("ca", "wye", "a c"),
        ("abc", "delta", "ab bc ca"),
        ("ac", "delta", "ca"),
    ],
)
def test_a_participant_shares_its_power_equally_among_its_legs(phases, connection, legs):
    nodes = replace(by_phase(BALANCED), buses=("c",) * 6, phases=("a", "b", "c", "ab", "bc", "ca"))
    unit = replace(GENERATOR, phases=phases, connection=connection)
    injected = Connections.of([unit], nodes).injected(np.array([6.0]))
    assert injected.tolist() == [6 / len(legs.split()) * (p in legs.split()) for p in nodes.phases]
    assert Connections.of([unit], BALANCED).injected(np.array([6.0])).tolist() == [0, 0, 6]


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"phases": "ad"}, "give a, b or c"),
        ({"phases": "aa"}, "give a, b or c"),
        ({"phases": "a", "connection": "delta"}, "between phases"),
        ({"connection": "delta"}, "bus c phase ab, which the grid lacks"),
    ],
)
def test_a_connection_that_cannot_be_is_refused(terms, message):
    with pytest.raises(InputError, match=message):
        clear(phased_case(small_case([30], [replace(GENERATOR, **terms)])), by_phase(BALANCED))
