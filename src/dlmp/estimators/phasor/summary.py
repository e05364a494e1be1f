"""Running statistics: all that a fit needs of the samples, in a size that stops growing.

Loads drift slowly, meters' noise is white and dispatch comes in steps. Haar's contrasts sort the
moves by their time scale into bands, whose rows are nearly independent. A band is kept as a root
of its sums of squares and products. Two summaries merge into one, so a block of samples is worked
through once, and a restart comes to the same figures.
"""

import zlib
from collections.abc import Hashable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import linalg

from dlmp.common.arrays import Complexes, Integers, Reals
from dlmp.estimators.filling import reach
from dlmp.estimators.phasor.cleaning import Layout, cleaned_series
from dlmp.estimators.phasor.products import side_by_side
from dlmp.estimators.window import Window

BLOCK_ROWS = 256
# The band of the contrasts between 1, 2, 4, ... rows. Longer ones are in the last.
BAND_OF_LEVEL = (0, 1, 2, 2, 3, 3, 4)
BANDS = BAND_OF_LEVEL[-1] + 1
# A row in which the unmetered load's square is more than this many times the median counts less.
USUAL_SQUARES, FEWEST_ROWS = 6.0, 16
# While each column has this share of its squares to itself, their products keep five digits of
# that share, and their root is four times as quick to find as the rows' own.
_DISTINCT = 1e-10


@dataclass(frozen=True, eq=False)
class Summary:
    """The sufficient statistics of a stretch of samples."""

    bands: tuple[Complexes, ...]
    """(rows, columns) each, with the sums of squares and products of `counts` contrasts."""
    counts: Reals
    mean: Complexes
    weight: int
    """How many rows the mean is of."""

    @classmethod
    def of(cls, series: Complexes, layout: Layout) -> "Summary":
        bands: list[list[Complexes]] = [[series[:0]] for _ in range(BANDS)]
        counts, rows = np.zeros(BANDS), len(series)
        mean = series.sum(axis=0) / max(rows, 1)
        sums = np.pad(np.cumsum(series - mean, axis=0), ((1, 0), (0, 0)))
        for level in range(max(rows - 1, 0).bit_length()):
            # Contrasts overlap by half, so that a step counts the same wherever it falls.
            width, band = 2**level, BAND_OF_LEVEL[min(level, len(BAND_OF_LEVEL) - 1)]
            middle = np.arange(width, rows, width)
            end = np.minimum(middle + width, rows)
            first, second = np.full((len(end), 1), width), (end - middle)[:, None]
            apart = (sums[end] - sums[middle]) / second - (
                sums[middle] - sums[middle - width]
            ) / first
            count = (len(middle) + 1) // 2
            share = np.sqrt(count / len(middle))
            bands[band].append(share * _calmed(_contrast(apart, first, second), layout))
            counts[band] += count
        return cls(tuple(_root(np.vstack(band)) for band in bands), counts, mean, rows)

    def followed_by(self, later: "Summary", stepped: bool = False) -> "Summary":
        """The merged summary. If the voltages `stepped` between, means are not compared."""
        bands = [np.vstack(pair) for pair in zip(self.bands, later.bands, strict=True)]
        counts, mean, weight = self.counts + later.counts, later.mean, later.weight
        if not stepped and self.weight:
            apart, weight = later.mean - self.mean, self.weight + later.weight
            mean = self.mean + apart * later.weight / weight
            if later.weight:
                row = _contrast(apart, np.array(self.weight), np.array(later.weight))
                bands[-1] = np.vstack([bands[-1], row])
                counts[-1] += 1
        return Summary(tuple(map(_root, bands)), counts, mean, weight)


@dataclass(frozen=True, eq=False)
class Block:
    """A stretch of cleaned samples, with its summary."""

    key: Hashable
    number: int
    """Blocks are cut by the clock, so that they stay the same as the window moves on."""
    time_ns: Integers
    series: Complexes
    summary: Summary


class RunningSummary:
    """A cache of the blocks and their merged summaries, from one fit to the next."""

    def __init__(self) -> None:
        self._blocks: dict[Hashable, Block] = {}
        self._merged: dict[Hashable, Summary] = {}

    def update(self, window: Window, steps_ns: tuple[int, ...]) -> tuple[Summary, list[Block]]:
        """The summary of the window, and its blocks."""
        layout, merged = Layout.of(window), dict[Hashable, Summary]()
        block_ns = BLOCK_ROWS * max(int(np.diff(window.time_ns).min()), 1)
        cuts = np.searchsorted(window.time_ns, np.array(steps_ns, np.int64)).tolist()
        stretches = [
            self._cut(window.rows(slice(first, end)), layout, block_ns)
            for first, end in pairwise(sorted({0, *cuts, len(window)}))
        ]
        summary, *later = (self._merge(stretch, merged) for stretch in stretches)
        for part in later:
            summary = summary.followed_by(part, stepped=True)
        blocks = [block for stretch in stretches for block in stretch]
        # Replaced whole, since a fit that ran out of time may still be running.
        self._blocks, self._merged = {block.key: block for block in blocks}, merged
        return summary, blocks

    def _cut(self, window: Window, layout: Layout, block_ns: int) -> list[Block]:
        margin = reach(window.time_ns) + 1
        numbers, blocks = window.time_ns // block_ns, []
        for first, end in pairwise([0, *(np.flatnonzero(np.diff(numbers)) + 1), len(window)]):
            # The rows on either side help to cross a hole at the edge.
            start = max(min(first - margin, end - 3 * margin), 0)
            wide = window.rows(slice(start, end + margin))
            key = (first - start, end - start, checksum(wide))
            if (block := self._blocks.get(key)) is None:
                kept, series = cleaned_series(wide, layout)
                rows = start + np.flatnonzero(kept)
                own = (rows >= first) & (rows < end)
                series, time_ns = series[own], window.time_ns[rows[own]]
                block = Block(key, int(numbers[first]), time_ns, series, Summary.of(series, layout))
            blocks.append(block)
        return blocks

    def _merge(self, blocks: list[Block], merged: dict[Hashable, Summary]) -> Summary:
        """The blocks' summary, split at the roundest number so that few merges are new."""
        if len(blocks) == 1:
            return blocks[0].summary
        bit = (blocks[0].number ^ blocks[-1].number).bit_length() - 1
        middle = sum(block.number >> bit == blocks[0].number >> bit for block in blocks)
        first, second = (self._merge(half, merged) for half in (blocks[:middle], blocks[middle:]))
        key = tuple(block.key for block in blocks)
        merged[key] = self._merged.get(key) or first.followed_by(second)
        return merged[key]


def checksum(window: Window) -> Hashable:
    """A key for a window's content, which changes if a device's past samples are struck out."""
    arrays = (window.voltage, window.current, window.line_voltage, window.line_current)
    sums = tuple(zlib.crc32(np.ascontiguousarray(each).data) for each in (window.time_ns, *arrays))
    return window.buses, window.line_from, sums


def _contrast(apart: Complexes, first: Reals, second: Reals) -> Complexes:
    """The Haar contrast of two means of so many rows."""
    return np.asarray(apart * np.sqrt(first * second / (first + second)))


def _calmed(rows: Complexes, layout: Layout) -> Complexes:
    """The rows, weighted down where an unmetered load's step disturbs every voltage."""
    if len(rows) < FEWEST_ROWS:
        return rows
    current = layout.split(rows)[1]
    squares = abs(current.sum(axis=1)) ** 2
    # A step in dispatch leaves its transformer's error in the sum, and is no disturbance.
    usual = USUAL_SQUARES * np.median(squares) + 1e-4 * np.sum(abs(current) ** 2, axis=1) + 1e-300
    weights = np.sqrt(usual / np.maximum(squares, usual))
    return np.asarray(rows * weights[:, None])


def _root(rows: Complexes) -> Complexes:
    """As few rows as have the same sums of squares and products, once that saves half of them."""
    if len(rows) <= 4 * rows.shape[1]:
        return rows
    parts = side_by_side(rows)
    products = parts.T @ parts
    # A column of zeros, as the substation's angle is, gets a row of them.
    sizes = products.diagonal().copy()
    root, failed = linalg.lapack.dpotrf(products + np.diag(sizes == 0))
    if not failed and (root.diagonal() ** 2 > _DISTINCT * sizes).all():
        return np.ascontiguousarray(root * (sizes > 0)).view(complex)
    packed = linalg.lapack.dgeqrt(min(32, parts.shape[1]), parts)[0]
    return np.ascontiguousarray(np.triu(packed[: parts.shape[1]])).view(complex)
