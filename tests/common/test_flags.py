import ast
from pathlib import Path
from string import Formatter

import dlmp
from dlmp.common.flags import Cause, Flag, Quality, doubt_flag
from dlmp.daemon.store.codec import decode, encode


def uses():
    """Each `Cause.NAME` in the source, with the fields of any call that is made on it."""
    for path in Path(dlmp.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            match node:
                case ast.Call(ast.Attribute(ast.Attribute(ast.Name("Cause"), name), how), _, keys):
                    if how != "raised":
                        yield name, {key.arg for key in keys} - {"quality", "period"}
                case ast.Attribute(ast.Name("Cause"), name):
                    yield name, None


def test_every_cause_is_raised_somewhere_with_the_fields_of_its_message():
    found = list(uses())
    assert {name for name, _ in found} == set(Cause.__members__)
    for name, fields in found:
        wanted = {field for _, field, _, _ in Formatter().parse(Cause[name].value[1]) if field}
        assert fields in (None, wanted), name


def test_a_flag_keeps_its_code_and_fields_in_the_store_and_users_text_stays_text():
    flag = decode(encode(Cause.LINE_REVERSED.flag(2, line="{0.__class__}")))
    assert Cause.LINE_REVERSED.raised(flag) and not Cause.LINE_DEAD.raised(flag)
    assert (flag.period, flag.fields) == (2, {"line": "{0.__class__}"})
    assert flag.reason == "the current transformer of line {0.__class__} is reversed"


def test_an_estimators_doubt_is_text_that_becomes_a_flag():
    doubt = Cause.LINE_DEAD.doubt(line="7")
    assert doubt.startswith("line 7 reads no current") and Cause.LINE_DEAD.raised(doubt_flag(doubt))
    assert doubt_flag("a plug-in's own") == Flag(Quality.DEGRADED, "a plug-in's own")
