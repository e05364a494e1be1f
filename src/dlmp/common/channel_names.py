"""What a channel's name says that it holds."""

import math
import re
from dataclasses import dataclass
from functools import lru_cache

from dlmp.common.text import folded

_PARTS = {
    "mag": "magnitude|mag|rms|abs",
    "ang": "angle|ang|phase|phi|arg",
    "re": "real|re",
    "im": "imaginary|imag|im",
}
_PART = "|".join(f"(?P<{part}>{words})" for part, words in _PARTS.items())
_PHASE = r"(?:phase|ph)?(?:ab|bc|ca|[abc]n?|l[123]n?|[0-3]|pos(?:itive)?(?:seq(?:uence)?)?)"
_UNIT = r"(?P<unit>k?v|pu|k?a|amps|deg|degrees|rad|radians)?"
# L1 and C1 are a micro-PMU's voltage and current. Relays add a terminal and PM, as in VALPM.
_PHASOR = re.compile(
    rf"(?:(?P<v>voltage|volts?|v|u|(?=l[123]))|current|curr?|i|(?P<c>c)(?=[123]))"
    rf"(?P<phase>{_PHASE})?(?:[lstuvwxyz]?pm)?(?:(?:{_PART})(?P<late>{_PHASE})?)?{_UNIT}"
)
_POWER = re.compile(
    r"(?:(?P<p>p|activepower|realpower|(?=[km]w$))|q|reactivepower|(?=[km]var$))"
    r"(?:total|tot|(?P<phase>[abc]|l?[123]))?(?P<unit>[km]?w|[km]?var)?"
)
# Other programs' spellings, squeezed, and ours for them.
_DIALECTS = (
    # openPDC's point tags, as `PM1:V` and `PA1:VH`. The number is the phasor's, and no phase.
    (re.compile(r"pm\d+[a-z]{0,3}([vi])"), r"\1mag"),
    (re.compile(r"pa\d+[a-z]{0,3}([vi])h"), r"\1ang"),
    # Its signal types, as `VPHM`, and `vp_m`, `vp_a` or `ia_m`.
    (re.compile(r"([vi])(?:ph?)?m(k?[va]|pu)?"), r"\1mag\2"),
    (re.compile(r"([vi])pa"), r"\1ang"),
    (re.compile(r"([vi](?:[abc]n?|ab|bc|ca|[0-3]))m(k?[va]|pu)?"), r"\1mag\2"),
)
_SUFFIX = re.compile(rf"(?P<stem>.+?) ?(?:{_PART})(?: ?{_UNIT})")
_BRACKETS = re.compile(r"[(\[]([^()\[\]]*)[)\]]\s*$")
_LONGEST = 400


@dataclass(frozen=True)
class Meaning:
    quantity: str
    """`v`, `i`, `p` or `q`."""
    phase: str = ""
    """`a` to `c`, `ab` to `ca`, a digit that may be a phase or a sequence, or none."""
    part: str = ""
    """`mag`, `ang`, `re` or `im`, or none for the whole."""
    unit: str = ""


def split_unit(name: str) -> tuple[str, str]:
    """`v_mag (kV)` as `v_mag` and `kV`."""
    found = _BRACKETS.search(name[-_LONGEST:])
    return (name[: -len(found[0])].strip(), found[1].strip()) if found else (name, "")


def words(name: str) -> str:
    """A name without its unit, letter case and punctuation, for comparing."""
    text = re.sub(r"^([vi])\+", r"\1 pos ", folded(split_unit(name)[0]))
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"^([vi])-(?![^\W_])", r"\1 neg ", text)))


def squeezed(name: str) -> str:
    return words(name).replace(" ", "")


@lru_cache(maxsize=4096)
def meaning_of(name: str) -> Meaning | None:
    """What a name means. Its `unit` is the one in the name itself, not one in brackets."""
    text = squeezed(name)
    text = next((m.expand(ours) for each, ours in _DIALECTS if (m := each.fullmatch(text))), text)
    if found := _PHASOR.fullmatch(text):
        if found["phase"] and found["late"]:
            return None
        phase = _phase(("l" if found["c"] else "") + (found["phase"] or found["late"] or ""))
        quantity = "i" if found["v"] is None else "v"
        return Meaning(quantity, phase, _part(found), found["unit"] or "")
    if found := _POWER.fullmatch(text):
        phase = _phase("l" + found["phase"][-1]) if found["phase"] else ""
        return Meaning("q" if found["p"] is None else "p", phase, "", found["unit"] or "")
    return None


def split_part(name: str) -> tuple[str, str, str] | None:
    """`U7_ANG_RAD` as `u7`, `ang` and `rad`."""
    found = _SUFFIX.fullmatch(words(name)) if len(name) <= _LONGEST else None
    return (found["stem"], _part(found), found["unit"] or "") if found else None


def _part(found: re.Match[str]) -> str:
    return next((part for part in _PARTS if found[part]), "")


def _phase(text: str) -> str:
    text = text.removeprefix("phase").removeprefix("ph").removesuffix("n")
    if text.startswith("pos"):
        return ""
    return {"l1": "a", "l2": "b", "l3": "c"}.get(text, text.removeprefix("l"))


DEGREE = math.pi / 180
UNITS = {
    "v": {"v": 1.0, "volt": 1.0, "volts": 1.0, "vrms": 1.0, "kv": 1e3},
    "i": {"a": 1.0, "amp": 1.0, "amps": 1.0, "amperes": 1.0, "arms": 1.0, "ka": 1e3},
    "p": {"w": 1.0, "kw": 1e3, "mw": 1e6},
    "q": {"var": 1.0, "kvar": 1e3, "mvar": 1e6},
    "ang": {"deg": DEGREE, "degrees": DEGREE, "°": DEGREE, "rad": 1.0, "radians": 1.0},
}
