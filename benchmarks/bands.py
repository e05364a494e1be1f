"""Clear 100 participants on fitted models, with every voltage limited to 0.5 % either way.

Run from the checkout: python -m benchmarks.bands
"""

import sys
import time
from dataclasses import replace

from benchmarks.speed.clearing import filled
from dlmp.common.errors import ClearingError
from dlmp.grid.limits import Limit
from dlmp.market.deterministic import Deterministic

FEEDERS, CENTRES_PU, BAND_PU = ((1, 874), (2, 200), (3, 300)), (1.0, 1.01, 1.02), 0.005


def main() -> int:
    failures = 0
    for seed, buses in FEEDERS:
        result = next(iter(filled(100, 12, 105, 1, 1, seed, buses).steps())).result
        case, model = result.case, result.assessment.model
        others = [limit for limit in case.limits if limit.kind != "voltage"]
        for centre in CENTRES_PU:
            band = [Limit("voltage", b, centre - BAND_PU, centre + BAND_PU) for b in case.buses[1:]]
            start = time.process_time()
            try:
                said = (
                    Deterministic().clear(replace(case, limits=(*others, *band)), model).quality()
                )
            except ClearingError as error:
                said, failures = error, failures + 1
            print(f"{buses} buses at {centre} p.u.: {said}, {time.process_time() - start:.1f} s")
    return int(bool(failures))


if __name__ == "__main__":
    sys.exit(main())
