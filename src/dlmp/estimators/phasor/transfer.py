"""`K`, the current distribution factors: how much of each node's current flows in a line.

On a radial feeder it is all or none, which few samples can tell. In a loop it changes smoothly
along the loop and not at all along a lateral. Each line's data weighs the two.
"""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy import linalg
from scipy.special import softmax

from dlmp.common.arrays import Complexes, Integers, Mask, Reals
from dlmp.estimators.phasor import prior
from dlmp.estimators.phasor.downstream import DownstreamNodes, DownstreamPrior, chosen
from dlmp.estimators.phasor.drop_evidence import DropEvidence
from dlmp.estimators.phasor.impedance import Impedance
from dlmp.estimators.phasor.impedance_basis import from_parts
from dlmp.estimators.phasor.line_likelihood import Gaussian, Likelihood, LineLikelihoods
from dlmp.estimators.phasor.samples import Samples
from dlmp.estimators.phasor.tree import Tree
from dlmp.estimators.phasor.voltage_offset import OffsetPosterior, VoltageOffset

# Edges' variances in a loop are refined so many times, with the prior at this weight.
LOOP_PASSES, PRIOR_WEIGHT = 4, 0.5
# In log odds. What is this much less likely than its rival is not worked out further.
DECISIVE = 12.0
# A radial row that is right is exact, and a loop's never is. So it is priced on at this chance.
RADIAL_CHANCE = 0.1
# A node surely loads a line if its share is this many standard deviations above this.
SURE, LEAST_SHARE = 3.0, 0.2


@dataclass(frozen=True, eq=False)
class Transfer:
    """The posterior of one line's row of `K`."""

    scale: Reals
    """The line's direction, and the ratio of the taps between it and each node."""
    downstream: DownstreamNodes
    radial: Gaussian
    """The likeliest radial row, with what it has beyond all or none."""
    loops: list[Gaussian]
    chances: Reals
    """Of the radial rows, and of each loop."""
    evidence: float
    reversed: bool
    share: complex
    """Of the current beyond it, if it reads one fixed share of all of that. Otherwise one."""

    def best(self) -> Complexes:
        if self.chances[0] > RADIAL_CHANCE:
            return self.scale * from_parts(self.radial.mean)
        mean = self.chances[1:] @ np.array([loop.mean for loop in self.loops])
        return self.scale * from_parts(mean / self.chances[1:].sum())

    def draws(self, random: np.random.Generator, count: int) -> Complexes:
        """(count, nodes): rows drawn from the posterior."""
        rows = (self.downstream.beyond - self.downstream.draws(random, count)).astype(complex)
        for row, kind in zip(rows, chosen(random, self.chances, count), strict=True):
            found = [self.radial, *self.loops][kind]
            row *= not kind
            row += from_parts(found.mean + found.root @ random.standard_normal(found.root.shape[1]))
        return np.asarray(self.scale * rows)


class Sides(Protocol):
    """What the voltages tell of the lines: see `DropEvidence`."""

    def outward(self, line: int) -> bool: ...

    def odds(self, line: int, sign: int, beyond: Mask) -> Reals: ...


class TransferFitter:
    """Fits each metered line's row of `K`, as a radial line's and as a loop's."""

    def __init__(
        self,
        tree: Tree,
        lengths: Reals,
        ends: Integers,
        drop_evidence: Sides,
        flows: LineLikelihoods,
        blur: float,
    ) -> None:
        self._ends, self._tree, self._blur = ends, tree, blur
        self._drop_evidence, self._flows = drop_evidence, flows
        self._lengths = lengths / (tree.paths @ lengths).mean()
        self._along = tree.paths * np.sqrt(self._lengths)

    @classmethod
    def of(
        cls,
        samples: Samples,
        fit: Impedance,
        posterior: OffsetPosterior,
        offset: VoltageOffset,
        source: complex,
    ) -> "TransferFitter":
        flows = LineLikelihoods.of(samples, fit, offset, posterior.spread, source)
        evidence, blur = DropEvidence(samples, fit), share_error(samples, posterior.meter_error)
        return cls(fit.basis.tree, fit.lengths, samples.line_node, evidence, flows, blur)

    def fit(self, line: int) -> Transfer:
        nodes = len(self._lengths)
        wide = _complex_root((np.eye(nodes) + self._along @ self._along.T) / 4)
        seen, free = self._flows.free(line, wide)
        seen, row = seen.blurred(self._blur), free.mean[:nodes]
        sure = abs(row) - SURE * np.linalg.norm(free.root[:nodes], axis=1) > LEAST_SHARE
        sign = 1 if self._drop_evidence.outward(line) else -1
        found = self._directed(line, sign, seen, row, sure)
        # Steps in dispatch can hide the direction.
        if (sign * row[sure] > 0).any():
            other = self._directed(line, -sign, seen, row, sure)
            if other.evidence + prior.REVERSED_LOG_ODDS > found.evidence:
                return other
        return found

    def _directed(self, line: int, sign: int, seen: Likelihood, row: Reals, sure: Mask) -> Transfer:
        """The row, if `sign` times the line's current flows away from the substation."""
        end, nodes, seen, row = int(self._ends[line]), len(row), seen.signed(sign), sign * row
        odds = self._drop_evidence.odds(line, sign, sure & (row < 0))
        normal, right = seen.normal[:nodes, :nodes], -seen.right[:nodes]
        # A current towards the substation is metered at the far end, or by a reversed device.
        tried = []
        for far in (False, True) if sign < 0 and end >= 0 else (False,):
            before = DownstreamPrior.of(self._tree, odds[int(far)], end, far)
            downstream = DownstreamNodes.of(before, [before.odds > 0, row < -0.5], normal, right)
            tried.append((downstream.modes[0].score + DECISIVE * far, far, before, downstream))
        _, far, before, downstream = max(tried, key=lambda each: each[0])
        # A few slow rows can be fitted by chance, so these sides are judged by their own noise too.
        own = self._flows.at(line, -sign * downstream.beyond)
        radial = max(
            (
                self._radial(each, downstream.beyond)
                for each in (seen, own.blurred(self._blur).signed(sign))
            ),
            key=lambda each: each.evidence,
        )
        evidence, loops = [radial.evidence + before.score(downstream.beyond)], []
        # In a loop the currents mislead the radial sides, so the voltages' own are tried too.
        alone = DownstreamNodes.of(before, [before.odds > 0], 0 * normal, 0 * right).beyond
        for beyond in [downstream.beyond, alone][
            : 1 + (not np.array_equal(downstream.beyond, alone))
        ]:
            start = before.score(beyond) + prior.LOOP_LOG_ODDS
            loops.append(self._loop(seen, beyond, end, evidence[0] - start))
            evidence.append(loops[-1].evidence + start)
        # Beside a twin, or through a wrong ratio, a line reads one share of all that is beyond it.
        shares = loops[int(np.argmax(evidence[1:]))].mean[:nodes]
        beyond = (shares < shares.min() / 2) * (np.arange(nodes) != end) * 1.0
        alike = np.kron(np.eye(2), beyond[:, None]) * np.sqrt(prior.LOOP_SHARE_VARIANCE)
        twin = seen.given(np.append(-prior.LOOP_SHARE * beyond, 0 * beyond), alike)
        likelier = twin.evidence + before.score(beyond) + prior.TWIN_LOG_ODDS > max(evidence)
        share = complex(-from_parts(twin.mean)[beyond.argmax()]) if likelier else 1
        chances, scale = softmax(evidence), sign * self._flows.ratios[line]
        turned = bool(sign < 0 and not far and downstream.beyond.any() and chances[0] > 0.5)
        return Transfer(scale, downstream, radial, loops, chances, max(evidence), turned, share)

    def _radial(self, seen: Likelihood, beyond: Reals) -> Gaussian:
        """The radial row's posterior. Shunts and taps change it a little, if at all."""
        mean, along = np.append(-beyond, 0 * beyond), linalg.block_diag(self._along, self._along)
        # The line's own transformer errs alike for all nodes.
        own = self._blur * np.column_stack([mean, np.roll(mean, len(beyond))])
        unseen = along * abs(mean[:, None]) * self._blur / 10
        found = [Gaussian(mean, unseen, seen.given(mean, own).evidence)]
        for variance in prior.SHUNT_VARIANCES:
            some = seen.given(mean, np.hstack([along * np.sqrt(variance), own]))
            found.append(replace(some, evidence=some.evidence + prior.SHUNT_LOG_ODDS))
        return max(found, key=lambda each: each.evidence)

    def _loop(self, seen: Likelihood, beyond: Reals, end: int, rival: float) -> Gaussian:
        """A share of the radial row, and changes along edges whose variances the data refines."""
        tree, nodes = self._tree, len(beyond)
        apart = np.sum((tree.points[1:] - tree.points[end + 1]) ** 2, axis=1)
        near = np.exp(-apart / (prior.LOOP_REACH * apart.mean() + 1e-300))
        start = (prior.FAR_VARIANCE + prior.NEAR_VARIANCE * near) * self._lengths
        start += prior.JUMP_VARIANCE * abs(tree.across(beyond))
        common = prior.LOOP_SHARE_VARIANCE * np.outer(beyond, beyond)
        common += prior.MISPLACED_VARIANCE * np.diag(near + 0.01)
        mean = np.append(-prior.LOOP_SHARE * beyond, 0 * beyond)
        found = seen.given(mean, _complex_root(tree.shared(start) + common))
        # Refined variances would flatter the loop, so it is weighed before them.
        evidence = found.evidence
        for _ in range(LOOP_PASSES if evidence > rival - DECISIVE else 0):
            steps = tree.across((found.mean - mean)[:nodes]) ** 2
            steps += np.sum(tree.across(found.root[:nodes].T) ** 2, axis=0)
            variance = (steps + PRIOR_WEIGHT * start) / (1 + PRIOR_WEIGHT)
            found = seen.given(mean, _complex_root(tree.shared(variance) + common))
        return replace(found, evidence=evidence)


def _complex_root(covariance: Reals) -> Reals:
    """A root for both parts: unlike lines give a loop's shares small imaginary parts."""
    root = np.linalg.cholesky(covariance)
    return np.asarray(linalg.block_diag(root, prior.LOOP_ANGLE * root))


def share_error(samples: Samples, meter_error: float) -> float:
    """Transformers' errors, and unmetered loads that follow the voltage, blur each entry."""
    misread = prior.CURRENT_ERROR_RATIO * meter_error
    return float(np.hypot(misread, prior.FOLLOWED_STEP * samples.partly_metered))
