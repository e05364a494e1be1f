"""Samples referred to the substation's side of every tap, where each phase's currents add up."""

from dataclasses import replace

import numpy as np

from dlmp.common.arrays import Complexes, Reals
from dlmp.estimators.phasor import prior
from dlmp.estimators.phasor.cleaning import Layout
from dlmp.estimators.phasor.samples import Phasors, Samples


def referral(layout: Layout, ratio: Reals) -> Reals:
    """The factor for each column, given the ratio of each node beyond the substation."""
    ratio = np.append(np.ones(layout.heads), ratio)
    return np.concatenate([1 / ratio, ratio[: layout.buses], ratio[layout.line_node]])


def referred(samples: Samples, ratio: Reals) -> Samples:
    factors = referral(samples.layout, ratio)
    moves, recent, mean = (
        Phasors.of(each.columns * factors, samples.layout)
        for each in (samples.moves, samples.recent, samples.mean)
    )
    return replace(samples, moves=moves, recent=recent, mean=mean)


def totals(layout: Layout, columns: Complexes) -> Complexes:
    """(..., heads): the current injected on each phase where there is no device."""
    return np.asarray(-layout.split(columns)[1] @ layout.fed[: layout.buses].conj())


def unmetered_moves(
    samples: Samples, phases: Complexes, answered: Complexes | None = None
) -> Complexes:
    """As `currents.unmetered_moves`, for (heads, any) combinations of the phases' totals.

    They are without the currents that `answered` the drops at the nodes.
    """
    layout = samples.layout
    own = totals(layout, samples.moves.columns)
    if answered is not None:
        own = own - answered @ layout.fed[layout.heads :].conj()
    own = own @ phases
    common = samples.common_moves / samples.layout.heads
    return np.hstack([prior.ANYWHERE * own, prior.COMMON_SHARE * common])


def even_shares(layout: Layout) -> Reals:
    """Each node's share of its phase's unmetered load, if that is spread evenly."""
    weights = abs(layout.fed) ** 2
    return np.asarray(weights @ (1 / weights.sum(axis=0)) / weights.sum(axis=1))
