"""The store of recent samples, against a plain list of the pieces."""

import numpy as np

from dlmp.engine.samples import RecentSamples
from dlmp.estimators.window import Window


def test_recent_samples_are_the_pieces_that_reach_into_the_window():
    random, recent, pieces, end = np.random.default_rng(0), RecentSamples(50, 10), [], 0
    assert recent.since(0) is recent.first_ns is None
    for count in random.integers(1, 9, 100):
        time_ns = end + np.cumsum(random.choice([1, 1, 1, 1, 20], count))
        values, end = time_ns[:, None] + 0j, time_ns[-1]
        recent.add(Window(("a",), (), (), time_ns, values, -values, values[:, :0], values[:, :0]))
        pieces = [piece for piece in [*pieces, time_ns] if piece[-1] >= end - 50]
        kept = np.concatenate(pieces)
        assert (recent.first_ns, recent.last_ns, recent.since(end + 1)) == (kept[0], end, None)
        assert np.array_equal(recent.last(7).time_ns, kept[-7:])
        found = recent.since(end - 60)
        assert np.array_equal(found.current[:, 0], -kept[kept >= end - 60])
        # What a caller does to its rows stays there.
        found.current[:] = np.nan
