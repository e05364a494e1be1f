"""Priors: what is believed of any feeder and its meters before a sample is seen.

These are the statistical model's only constants. Each is a width or a chance that enough data
overrules, and none is a limit that the data must pass.
"""

# Meters.

TRANSFORMER_ERROR, TRANSFORMER_RANGE = 1e-3, 2.0
"""A voltage transformer's fixed error is about 0.1 %, within this many e-folds."""
CURRENT_ERROR_RATIO = 1.5
"""A current transformer of the same class errs by this many times as much."""
CURRENT_NOISE, CURRENT_NOISE_RANGE = 10.0, 1.2
"""A device's relative noise in current over that in voltage, and its range in e-folds."""
DEVICE_RANGE = 0.5
"""How far that ratio differs from device to device, in e-folds."""
GAIN_ERROR, GAIN_ERROR_RATIO = 2e-3, 200.0
"""A step is misread by this share, but by no more than this many times a voltage's noise."""
FLEET_ROWS = 12.0
"""A channel's noise is like the other devices' with the weight of this many rows."""
OUTLIER = 4.5
"""In standard deviations: noise has heavy tails, so a lone reading counts for no more."""
SPIKE = 8.0
"""A lone reading this many times further out than four in five are is no reading at all."""
ANGLE_RATIO = 3.0
"""A voltage's angle moves up to this many times as far as its magnitude. The rest is jitter."""

# Impedances, as shares of an edge's rough length.

EDGE_LENGTH, EDGE_ANGLE = 0.7, 0.4
"""How far an edge is from its rough length, and in radians from the feeder's usual angle."""
ALL_EDGES = 2.0
"""How far all edges are out together. It is wide enough to hold a feeder with no losses."""
EDGE_TAILS = 3.0
"""The degrees of freedom of Student's law for an edge: some rough lengths are far out."""
DEPARTURES = (1e-4, 0.3)
"""The least and the most by which loops and wrong edges part `Z` from a tree."""
UNSWITCHED_EDGE, UNSWITCHED_CHANCE = 0.1, 0.8
"""After a switching, an edge is this near to what it was, with this chance."""

# By phase, as shares of an edge's own impedance on one phase.

MUTUAL = 0.35
"""Between two phases. It is about 0.4 on overhead lines and none in a transformer."""
MUTUAL_RANGES = (0.2, 0.25)
"""How far all edges' are from that together, and each edge's from the others'."""
UNTRANSPOSED = 0.08
"""How far one entry of an edge's block is from the pattern."""
JUNCTION = 0.4
"""How much of the shorter of two edges that meet is shared, up to a junction with no device."""
CAPACITOR = 0.5
"""A bank of capacitors with no device, as a share of the gross unmetered current."""
LOAD_REACTIVE, LOAD_REACTIVE_RANGE = 0.33, 0.15
"""The unmetered loads' reactive power over their active power, and its range."""
TAP_CHANCE, TAP_RANGE = 0.04, 0.04
"""That an edge has a regulator or an off-nominal ratio, and each phase's range in p.u."""

# The source.

STIFF_CHANCE = 0.2
"""That the substation's voltage does not answer to the feeder's current at all."""
SOURCE_DROP = (0.015, 0.08)
"""Otherwise its resistance and reactance drop about this many p.u. at the total current."""
EXPONENTS, EXPONENT_RANGES = (0.0, 0.5), (0.7, 1.3)
"""By how much the whole active and reactive load's exponents in the voltage exceed one."""
LOAD_EXPONENT = 0.8
"""How far one load's exponent in the voltage is from one, which is constant current."""

# Unmetered load, as shares of an even share.

SHARE = 1.2
"""How far a node's share is from the even one."""
MOVING_SHARE, STEADY_SHARE = 0.6, 0.4
"""How far its share of the moves, and of the mean, are from that."""
ANYWHERE, COMMON_SHARE = 3.0, 0.3
"""The slopes on its total, and on what it does in common with the metered loads, as shares of
what one node's current can do."""
FOLLOWED_STEP = 0.02
"""The share of a step in dispatch by which it may answer, beyond what the voltages foretell."""
GROSS_LOAD = 5.0
"""Generation can hide load in the total: there is at least this many times its swing."""
METERED_SHARE = 0.01
"""Of the total current. Transformers' errors and taps leave less than this unaccounted for."""

# Taps, in p.u.

SMALLEST_TAP, LONE_TAP = 2e-3, 0.03
"""The finest step of a regulator, and a step that no transformer's error or load explains."""
TAP_SIGNIFICANCE = 5.0
"""In standard deviations: an edge has a tap with a chance of about 1 in 1e5."""

# Lines' shares of each node's current, as variances at the usual distance from the substation.

SHUNT_VARIANCES, SHUNT_LOG_ODDS = (1e-6, 3e-5), -2.0
"""What shunts and taps may do to a radial line's, and that they do either."""
LOOP_LOG_ODDS = -2.0
"""That a line is in a loop."""
TWIN_LOG_ODDS = -3.0
"""That it reads a fixed share of a radial line's current."""
LOOP_SHARE, LOOP_SHARE_VARIANCE = 0.7, 0.1
"""A line in a loop carries about this share of the current beyond it."""
NEAR_VARIANCE, FAR_VARIANCE, JUMP_VARIANCE = 0.05, 0.002, 0.3
"""How that share changes along an edge near the line, far from it, and where the sides part."""
SHUNT_SHARE = 0.02
"""By what share of the currents they may blur its mean."""
LOOP_ANGLE = 0.25
"""The imaginary parts of shares in a loop, beside the real ones."""
SIDE_TAILS = 5.0
"""The degrees of freedom of Student's law for a voltage's fall, which loops and noise upset."""
MISPLACED_VARIANCE = 5e-4
"""How far a node near the line may differ from both its neighbours, if the tree is wrong."""
LOOP_REACH = 0.25
"""What is near, as a share of the usual distance from the line."""
PARTING_LOG_ODDS = (0.5, 7.5)
"""Against parting two neighbours, if the line may be between them and if it is far away."""
REVERSED_LOG_ODDS = -3.0
"""That a line's current is measured the other way from how it moves with the substation's."""
NO_SHUNT_LOG_ODDS = 3.0
"""That a feeder with a device at every load has nothing else that draws current."""
