import sqlite3
from contextlib import closing

import pytest

from dlmp.cli import main
from dlmp.common.times import to_ns
from tests.support.daemons import Market, Rig, at, stamp


@pytest.fixture
def market(tmp_path):
    return Market(tmp_path)


@pytest.fixture
def check(market, capsys):
    def run(*options):
        with pytest.raises(SystemExit) as exit:
            main(["check", str(market.path), *map(str, options)])
        return exit.value.code, "".join(capsys.readouterr())

    return run


def test_a_sound_configuration_is_summed_up_with_its_cautions(market, check):
    market.rewrite(mqtt={"broker": "mqtt://broker.invalid"})
    status, text = check()
    assert status == 0 and "Buses: 6" in text
    assert "unencrypted" in text and "no state folder" in text


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"market": {"policy": "determinstic"}}, "did you mean 'deterministic'"),
        ({"market": {"forecast_file": "none.csv"}}, "none.csv"),
        ({"bids": {"own_meter": ("pump",)}}, "measures more than 'pump'"),
        ({"bids": {"own_meter": ("genn",)}}, "did you mean 'gen'"),
        ({"mqtt": {"ca_file": "ca.pem"}}, "would not use TLS"),
        ({"mqtt": {"broker": "mqtts://127.0.0.1", "ca_file": "spot.csv"}}, "ca_file"),
        ({"mqtt": {"broker": "mqtts://127.0.0.1", "cert_file": "none.pem"}}, "none.pem"),
        ({"mqtt": {"username": "u", "password_file": "spot.csv"}}, "on one line"),
        ({"mqtt": {"broker": "mqtt://user:secret@127.0.0.1"}}, "no user or password"),
    ],
)
@pytest.mark.filterwarnings("ignore:Pydantic serializer")
def test_a_fault_is_named(market, check, tables, words):
    market.rewrite(**tables)
    status, text = check()
    assert status == 2 and words in text and "secret" not in text


@pytest.mark.parametrize("name", ["absent.m", "absent.dss", "spot.csv"])
def test_a_network_is_read_though_the_model_needs_none(market, check, name):
    market.path.write_text(market.path.read_text() + f'\n[network]\nfile = "{name}"\n')
    status, text = check()
    assert status == 2 and name in text


def test_stored_clearings_are_reproduced_and_a_changed_one_is_not(market, check, tmp_path):
    with Rig(market.config, state := tmp_path / "state") as rig:
        rig.feed(market.messages(at(2)))
    status, text = check("--state", state, "--reproduce", "all")
    assert status == 0 and "Reproduced 2 of 2" in text
    assert check("--state", state, "--reproduce", stamp(7))[0] == 2
    with closing(sqlite3.connect(state / "ledger.sqlite")) as database, database:
        database.execute("DROP TRIGGER no_update_prices")
        change = "UPDATE prices SET price_p = price_p + 0.01 WHERE bus = '4' AND start_ns = ?"
        database.execute(change, (to_ns(at(2)),))
    status, text = check("--state", state, "--reproduce", "last")
    assert status == 1 and f"{stamp(2)} is not reproduced" in text
