import io
import json
import zipfile
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from dlmp.common.flags import Flag, Quality
from dlmp.daemon.store.codec import CodecError, decode, encode
from dlmp.grid.limits import Limit

scalars = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(),
    st.floats(),
    st.text(),
    st.complex_numbers(),
    st.datetimes(timezones=st.just(UTC)).map(lambda time: time.replace(fold=0)),
    st.timedeltas(),
    st.sampled_from(Quality),
)
values = st.recursive(
    scalars,
    lambda inner: (
        st.lists(inner) | st.lists(inner).map(tuple) | st.dictionaries(st.integers(), inner)
    ),
    max_leaves=10,
)


def archive(root, shared=(), version=1, **members):
    sink = io.BytesIO()
    with zipfile.ZipFile(sink, "w") as file:
        file.writestr("tree.json", json.dumps({"version": version, "shared": shared, "root": root}))
        for name, data in members.items():
            file.writestr(name, data)
    return sink.getvalue()


@settings(max_examples=60, derandomize=True, deadline=None)
@given(values)
def test_plain_values_come_back_the_same(value):
    assert repr(decode(encode(value))) == repr(value)


def test_dataclasses_and_arrays_come_back_to_the_bit():
    matrix = np.asfortranarray(np.random.default_rng(0).normal(size=(3, 4)) * (1 + 1j))
    flag = Flag(Quality.HELD, "why", 3)
    value = (flag, Limit("voltage", "7"), matrix, matrix, sparse.csr_array(np.eye(3)), np.int64(4))
    back = decode(encode(value))
    assert back[:2] == value[:2] and back[0].quality is Quality.HELD
    assert back[2].tobytes() == matrix.tobytes() and back[2].flags.f_contiguous
    assert back[3] is back[2]
    assert (back[4].toarray() == np.eye(3)).all() and back[5] == 4


def test_version_1_stays_readable_and_a_missing_field_takes_its_default():
    limit = ["object", "dlmp.market.case:Limit", {"kind": "voltage", "element": "7"}]
    root = ["tuple", ["shared", 0], ["time", "2026-06-01T00:00:00+00:00"], ["microseconds", 5]]
    expected = (Limit("voltage", "7"), datetime(2026, 6, 1, tzinfo=UTC), timedelta(microseconds=5))
    assert decode(archive(root, [limit])) == expected


@pytest.mark.parametrize(
    "name",
    [
        "decimal:Decimal",
        "dlmp.market.case:timedelta",
        "dlmp.market.clearing:StrEnum",
        "dlmp.streamer.book:Book",
        "dlmp.streamer.store.accounts:Settled",
        "dlmp.streamer.times:iso",
        "dlmp.market.nothing:Here",
    ],
)
def test_nothing_else_is_built(name):
    with pytest.raises(CodecError, match="not one of dlmp's"):
        decode(archive(["object", name, {}]))


def test_an_array_of_objects_is_neither_written_nor_read():
    sink = io.BytesIO()
    np.save(sink, objects := np.array([None]))
    with pytest.raises(CodecError):
        decode(archive(["array", 0], **{"0.npy": sink.getvalue()}))
    with pytest.raises(CodecError):
        encode(objects)


def test_a_foreign_class_is_refused_by_name():
    @dataclass(frozen=True)
    class Mine:
        pass

    with pytest.raises(CodecError, match="Mine"):
        encode([Mine()])


def test_no_module_path_is_written():
    tree = zipfile.ZipFile(io.BytesIO(encode(Flag(Quality.HELD, "why")))).read("tree.json")
    assert b'"flag"' in tree and b"dlmp." not in tree


def test_a_newer_version_is_refused():
    with pytest.raises(CodecError, match="version 3: upgrade"):
        decode(archive(None, version=3))


def test_damage_never_gives_another_value():
    data = encode((np.arange(5.0), "text"))
    for place in range(len(data)):
        try:
            array, text = decode(data[:place] + bytes([data[place] ^ 0x55]) + data[place + 1 :])
        except CodecError:
            continue
        assert array.tolist() == [0, 1, 2, 3, 4] and text == "text"
