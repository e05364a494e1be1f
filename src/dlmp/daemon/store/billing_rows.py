"""What settlement needs of a clearing besides prices and setpoints, since its inputs are pruned."""

import logging

from dlmp.common.errors import ClearingError
from dlmp.common.flags import stands_in
from dlmp.common.times import iso, to_ns
from dlmp.engine.pipeline import Result
from dlmp.engine.uplift import uplifts

log = logging.getLogger(__name__)


def uplift_rows(result: Result) -> list[tuple[int, str, float | None, float, float]]:
    """A failure here must not stop the market: the period is then listed among the gaps."""
    at = result.clearing.cleared_at
    try:
        owed = uplifts(result.decision) if result.decision else {}
    except ClearingError as error:
        log.warning("The uplift of %s cannot be worked out: %s", iso(at), error)
        return [(to_ns(at), "", None, 0, 0)]
    return [(to_ns(at), name, f.per_hour, f.slope.real, f.slope.imag) for name, f in owed.items()]


def stand_in_rows(result: Result) -> list[tuple[int, float | None]]:
    flags = [flag for flag in result.clearing.flags if stands_in(flag) and flag.period == 0]
    return [(to_ns(result.clearing.cleared_at), flag.fields.get("held")) for flag in flags[:1]]
