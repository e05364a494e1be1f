"""The units of prices. One that is not known is never taken for a whole currency."""

import re
import unicodedata
from typing import NamedTuple

_CODES = (
    "aed|all|ars|aud|bam|bdt|bgn|brl|cad|chf|clp|cny|cop|czk|dkk|egp|eur|gbp|gel|ghs|hkd|hrk|huf|"
    "idr|ils|inr|isk|jpy|kes|krw|kzt|lkr|mad|mdl|mkd|mxn|myr|ngn|nok|nzd|pen|php|pkr|pln|qar|rmb|"
    "ron|rsd|rub|sar|sek|sgd|thb|try|twd|uah|usd|uyu|vnd|zar"
)
_NAMES = (
    "(?:euro|dollar|pound|franc|rupee|peso)s?|kr|kron(?:e|er|a|or)|yen|yuan|won|rand|rs|zł|kč|ft|"
    "lei|franken"
)
_WHOLE = rf"(?:{_CODES}|{_NAMES}|(?:us|au?|ca|nz|sg?|hk|r)?[$€£¥₹₩₺₽₴₪₱₦฿₫]|us)"
_CENTS = r"(?:¢|c|cts?|cents?|centimes?|centavos?|p|pence|øre|öre|ore|rappen|pais[ae]|snt|gbx)"
_MONEY = re.compile(rf"(?P<whole>{_WHOLE})|{_WHOLE}?{_CENTS}|{_CENTS}{_WHOLE}")
# C$ may be Canada's, P a peso, and some markets write hundredths as USd.
_TWO_WAYS = re.compile(rf"[Cc]\$|P|(?=[A-Z]{{2}}[a-z]$)(?i:{_CODES})")
_PER_ENERGY = re.compile(r"(?i)(.*?)(?:per)?/?([mk])wh")


class PriceUnit(NamedTuple):
    """A price's money and energy units. Each is None where the text does not say."""

    money: float | None
    """In whole units of the currency."""
    mwh: float | None


def price_unit(text: str) -> PriceUnit | None:
    """What `ct/kWh`, `EUR` or `per MWh` says. None if it is not known."""
    text = re.sub(r"(?i)^[\s_]*in[\s_]", "", unicodedata.normalize("NFKC", text[:100]))
    text, mwh = re.sub(r"[\s_.:,-]", "", text), None
    if per := _PER_ENERGY.fullmatch(text):
        text, mwh = per[1], 1e-3 if per[2] in "kK" else 1.0
    if not text:
        return PriceUnit(None, mwh)
    if text == "GBp":
        return PriceUnit(0.01, mwh)
    if _TWO_WAYS.fullmatch(text) or not (found := _MONEY.fullmatch(text.casefold())):
        return None
    return PriceUnit(1.0 if found["whole"] else 0.01, mwh)
