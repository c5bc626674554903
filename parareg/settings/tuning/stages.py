"""The staged flow. A mismatch is 1 − the local correlation, where the fixed image has texture."""

from parareg.model.preconditioner import EdgeModel

STAGE_ITERATIONS = 5  # two short stages beat a long one, whose time steps grow with its velocity
# Shares of the iterations, for levels that cost much, and for the finest. Both start near their
# answers. A level costs little below a share of the reference.
CHEAP = {2: 0.25, 3: 0.55}
COSTLY_SHARE, FINEST_SHARE = {2: 1 / 3, 3: 2 / 3}, 1 / 3  # on a slice, more would overfit
BOUNDED_SHARE = 2 / 3  # bounds need a second stage, with the first one's multipliers
ANOTHER_STAGE = 0.07  # a level goes on while its last stage has removed this share of the mismatch
RUNAWAY_RATE = 30.0  # ten cells of motion: where the images have nothing in common, it only grows
# A stage moves its image little, so its edges are found once, and two inner steps serve.
EDGES = EdgeModel(samples_in_time=1, share=0.35, damping=0.1, tolerance=0.2, iterations=2)
# These regularisers leave the shortest waves to the preconditioner, so L-BFGS need not keep them.
BANDED, BAND = ("h2", "h3"), 0.75

# βv is meant for this many cells along the foreground. Coarser levels get the same stiffness per
# cell. From about here on, a level must earn the next, by removing so much mismatch, and such a
# share of it.
REFERENCE_CELLS = {2: 128, 3: 76}
NEAR_REFERENCE = 0.8
WORTH_REFINING, WORTH_REFINING_SHARE = 0.015, 0.1

# What a level finds and leaves unmatched is noise, or detail that the images do not share, and
# the next would chase it. So the weights grow with a power of that mismatch, beyond what alike
# images leave. A slice leaves more than a volume, since structures pass through its plane.
PLAIN_MISMATCH = {2: 0.23, 3: 0.018}
MISMATCH_POWER = {2: 12, 3: 3}
FOUND_SHARE = {2: 0.5, 3: 0.0}  # a slice can be bent to match noise, so what it found counts too
RELIABLE_CELLS = 28  # with fewer cells across, the statistics are too noisy to set the weights
# They also grow where bending buys little: with the mismatch left per unit of the regulariser.
PLAIN_RATIO, MOST_FOR_RATIO = {2: 3.5, 3: 1.9}, 12.0
# Two volumes of one kind always share their large shapes. Two sections may share hardly any.
MOST_STIFFNESS = {2: 3000.0, 3: 6.0}
# The levels of up to so many cells are solved again, if they were that much too soft.
RESTART_CELLS, WORTH_RESTARTING = {2: 140, 3: 42}, 2.0
STIFFEST_IN_REGION = 16.0  # a stiffer stage reaches beyond the region's margins

BARRIER_REACH = 0.5  # the strain that a stage may add: a barrier further off is left out
LANDMARK_WEIGHT = 12.0  # all landmarks together, per unit of the foreground's box
GAP_POINTS = 4000  # of the foreground, on which `velocity_gap` is measured
FADE_SHARE, FADE_PER_DISPLACEMENT = 1 / 8, 3.0  # the latter keeps the fade's slope under ½
