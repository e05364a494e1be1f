"""The recent samples, and the choice of those that a model may be fitted to."""

from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dlmp.common.errors import ModelError
from dlmp.engine.findings import Findings
from dlmp.estimators.gaps import present
from dlmp.estimators.window import Window

# A device joins the fit once it has half the rows that the others have, or this many.
JOINING_ROWS = 24
# Rows after a switching that keep a device in the fit: fewer show too little of its new voltage.
BRIDGED_ROWS = 4
# A switching may be placed a few rows late, so these are kept out of the topology before it.
LATE_ROWS = 4


class RecentSamples:
    """Aligned samples as they came, for as long as a fit or a meter reading may need them."""

    def __init__(self, window_ns: int, period_ns: int) -> None:
        self.window_ns, self._kept_ns = window_ns, max(window_ns, period_ns)
        # Rows are written once into a store with room to spare, so that reading joins nothing.
        self._store: Window | None = None
        self._first = self._end = 0
        self._pieces: deque[tuple[int, int]] = deque()
        """Each one's last instant and its rows. A piece is dropped whole."""

    @property
    def last_ns(self) -> int:
        return self._pieces[-1][0] if self._pieces else -1

    @property
    def first_ns(self) -> int | None:
        return None if self._store is None else int(self._store.time_ns[self._first])

    def add(self, rows: Window) -> None:
        if self._store is None or self._end + len(rows) > len(self._store):
            kept = rows.rows(slice(0)) if self._store is None else self._kept()
            size = (len(kept) + len(rows)) * 9 // 8
            arrays = [np.resize(array, (size, *array.shape[1:])) for array in kept.arrays]
            self._store, self._first, self._end = rows.with_arrays(arrays), 0, len(kept)
        for stored, new in zip(self._store.arrays, rows.arrays, strict=True):
            stored[self._end : self._end + len(rows)] = new
        self._end += len(rows)
        self._pieces.append((int(rows.time_ns[-1]), len(rows)))
        while self._pieces[0][0] < self.last_ns - self._kept_ns:
            self._first += self._pieces.popleft()[1]

    def since(self, time_ns: int) -> Window | None:
        if not self._pieces or self.last_ns < time_ns:
            return None
        return self._kept().since(time_ns).followed_by()

    def last(self, count: int) -> Window:
        return self._kept().rows(slice(-count, None)).followed_by()

    def _kept(self) -> Window:
        """A view of the store. Callers get copies, which `followed_by` makes."""
        assert self._store is not None
        return self._store.rows(slice(self._first, self._end))


@dataclass(frozen=True, eq=False)
class UsableSamples:
    """The samples of one topology, with their holes, from the devices that can be trusted."""

    window: Window
    steps_ns: tuple[int, ...]
    left_out: Mapping[str, str]
    """The other devices, each with the reason."""
    earlier: "UsableSamples | None" = None
    """The same devices before the last switching, if any of those samples are still kept."""


def usable_samples(
    samples: RecentSamples,
    found: Findings,
    devices: Sequence[str],
    faults: Mapping[str, str],
    at_ns: int,
) -> UsableSamples:
    """The samples to fit, given each column's device. Raises `ModelError` with no substation."""
    if devices[0] in faults:
        raise ModelError(f"the substation's device {devices[0]}: {faults[devices[0]]}")
    if found.maybe_switched:
        raise ModelError("the network may just have been switched: too few samples show it")
    first_ns = found.switched_ns if found.earlier_ns is None else found.earlier_ns
    rows = samples.since(max(first_ns, at_ns - samples.window_ns))
    if rows is None or rows.time_ns[-1] < found.switched_ns:
        raise ModelError("there are no recent samples")
    if found.unconfirmed_ns is not None:
        rows = rows.rows(slice(int(rows.time_ns.searchsorted(found.unconfirmed_ns))))
    rows = found.screened(rows)
    window = rows.since(found.switched_ns)
    counts = present(window).sum(axis=0)
    joined = counts >= min(len(window) / 2, JOINING_ROWS)
    # One that had joined before a switching is only in a dropout, which the fit bridges.
    joined |= (counts >= BRIDGED_ROWS) & (present(rows).sum(axis=0) >= counts + JOINING_ROWS)
    left_out = {
        device: faults.get(device, f"only {count} samples so far")
        for device, count, ready in zip(devices[1:], counts[1:], joined[1:], strict=True)
        if device in faults or not ready
    }
    if devices[0] in left_out:
        raise ModelError(f"the substation's device {devices[0]}: {left_out[devices[0]]}")
    if left_out:
        kept = np.array([device not in left_out for device in devices])
        rows = rows.columns(kept[: len(rows.buses)], kept[len(rows.buses) :])
    before = rows.rows(slice(len(rows) - len(window)))
    led = np.flatnonzero(np.isfinite(before.voltage[:, 0]))
    before = before.rows(slice(led[-LATE_ROWS] if len(led) > LATE_ROWS else 0))
    earlier = UsableSamples(before, found.earlier_steps_ns, left_out) if len(before) else None
    return UsableSamples(rows.since(found.switched_ns), found.steps_ns, left_out, earlier)
