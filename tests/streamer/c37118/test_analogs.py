import numpy as np
import pytest

from dlmp.streamer.c37118.configuration import (
    FLOAT_ANALOGS,
    Analog,
    Configuration,
    Phasor,
    Station,
    pack_configuration,
)
from dlmp.streamer.c37118.data import pack_data
from dlmp.streamer.c37118.wire import Kind
from tests.support.field import START_NS, market, read


@pytest.mark.parametrize(
    ("kind", "form", "settings", "warning"),
    [
        (Kind.CFG2, 0, {}, "plain counts"),
        (Kind.CFG2, 0, {"power_scale": 10}, None),
        (Kind.CFG2, FLOAT_ANALOGS, {}, None),
        (Kind.CFG3, 0, {}, None),
        (Kind.CFG3, 0, {"power_scale": 10}, "again by power_scale"),
    ],
)
def test_an_integer_analogs_doubtful_factor_is_told(tmp_path, kind, form, settings, warning):
    analogs = (Analog("P_KW", 10.0), Analog("Q_KVAR", 10.0))
    station = Station("pmu1", 1, form, (Phasor("V", "v", 1.0, ""),), analogs)
    config = Configuration(1, 1_000_000, (station,), 1)
    data = pack_data(config, START_NS + 10**9 * np.arange(3), [np.full((3, 1), 7200 + 900j)])
    (path := tmp_path / "a.bin").write_bytes(b"".join([*pack_configuration(config, kind), *data]))
    told = []
    assert len(read([path], market(device=[{"id": "pmu1", **settings}]), told.append)) == 3
    assert [warning in note for note in told] == ([True] if warning else [])
