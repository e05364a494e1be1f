"""What release 0b7e452 stored still opens, whole.

Its daemon wrote `state/` on the market beside it: two clearings, three bids, a report and a
wholesale price. `statements.csv` is its own settlement of that. `values.zip` holds one value of
each stored type that this market does not use.
"""

import io
import json
import shutil
import sqlite3
import zipfile
from contextlib import closing, suppress
from pathlib import Path

import numpy as np
import pytest

from dlmp.cli import main
from dlmp.common.flags import Flag, Quality
from dlmp.config import load_config
from dlmp.daemon.replay.run import StateReplay
from dlmp.daemon.store.audit import largest_difference
from dlmp.daemon.store.codec import decode, encode
from dlmp.daemon.store.ledger import Ledger
from dlmp.daemon.store.tags import TAGS, TYPES
from tests.support.daemons import Market, Rig, at

RELEASE = Path(__file__).parent / "0b7e452"


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(RELEASE, tmp_path / "release")


def test_the_ledger_settles_to_the_same_statements(folder):
    with suppress(SystemExit):
        main(["settle", str(folder / "state"), "--out", str(folder / "now")])
    assert (folder / "now/statements.csv").read_text() == (RELEASE / "statements.csv").read_text()


def test_its_clearings_are_reproduced_from_their_stored_inputs(folder):
    with Ledger(folder / "state") as ledger:
        assert ledger.detailed() == [at(1), at(2)]
        assert max(largest_difference(ledger, time) for time in ledger.detailed()) < 1e-4


def test_a_daemon_goes_on_with_its_samples_bids_and_prices(folder, tmp_path):
    market = Market(tmp_path / "today", market={"horizon_periods": 4, "sample_seconds": 15})
    list(market.messages(at(2.2)))
    with Rig(load_config(folder / "market.toml"), folder / "state") as rig:
        stored_mwh = rig.store.clearing(at(2)).dispatch.energy_mwh[0, 2]
        rig.feed(market.messages(at(3)))
        assert rig.store.events() == []
        case, clearing = rig.store.inputs(at(3)).case, rig.store.clearing(at(3))
        assert rig.terms(3, "gen").cost_steps[0].price == 900
        assert rig.terms(3, "peak").p_max_mw == 0
        assert rig.terms(3, "pump").deadline == at(5)
        assert case.price[0] == 77 and case.energy_mwh["battery"] == stored_mwh
        assert clearing.prices.loss.max() > 0.1 and clearing.dispatch.participants
        # From the upgrade on it can be replayed, with the old samples and bids.
        (again,) = StateReplay(rig.store).results()
        assert again.result.clearing.cleared_at == at(3) and not again.comparison.how


def test_the_other_types_keep_their_values_and_are_stored_again():
    for data in (old := (RELEASE / "values.zip").read_bytes(), encode(decode(old))):
        values = decode(data)
        assert [type(model).__name__ for model in values["models"]] == ["Ac", "Socp", "LinDistFlow"]
        model = values["models"][0]
        idle = model.solve(np.zeros((1, len(model.buses)), complex), np.zeros(1, complex))
        assert abs(idle.values.voltage - 1).max() < 0.1
        assert values["unit"].setpoint == 0.5 and values["linear"].slopes.sum() == 6
        assessment = values["assessment"]
        assert assessment.flags == (Flag(Quality.HELD, "why", 1),)
        assert (assessment.partial_moves, assessment.corrections) == ({"g": 0.25}, {"g": 0.5j})
        assert assessment.boundary.parent.quote.power_price == 30


def test_every_path_that_it_wrote_names_a_type_with_a_tag(folder):
    columns = {"details": "clearing inputs", "state": "value", "samples": "samples", "bids": "bids"}
    with closing(sqlite3.connect(folder / "state/ledger.sqlite")) as database:
        blobs = [
            blob
            for table, names in columns.items()
            for name in names.split()
            for (blob,) in database.execute(f"SELECT {name} FROM {table}")
        ]
    paths = set()
    for blob in [*blobs, (RELEASE / "values.zip").read_bytes()]:
        decode(blob)
        tree = json.loads(zipfile.ZipFile(io.BytesIO(blob)).read("tree.json"))
        paths |= {node[1] for node in tree["shared"] if node[0] == "object"}
    assert len(paths) == 37 and all(TYPES[path] in TAGS for path in paths)
    assert len(set(TAGS.values())) == len(TAGS)
