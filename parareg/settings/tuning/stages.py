"""The staged flow. A mismatch is 1 − the local correlation, where the fixed image has texture."""

from parareg.model.preconditioner import EdgeModel

STAGE_ITERATIONS = 5  # two short stages beat a long one, whose time steps grow with its velocity
# A level costs little below this share of the reference. The others start near their answers, and
# get only a share of the iterations.
CHEAP, COSTLY_SHARE = {2: 0.25, 3: 0.55}, 1 / 3
WORTH_GOING_ON = 0.1  # the share of its mismatch that a stage or a fine level must remove
RUNAWAY_RATE = 30.0  # ten cells of motion: where the images have nothing in common, it only grows
# A stage moves its image little, so its edges are found once, and two inner steps serve.
EDGES = EdgeModel(samples_in_time=1, share=0.35, damping=0.1, tolerance=0.2, iterations=2)
# These regularisers leave the shortest waves to the preconditioner, so L-BFGS need not keep them.
BANDED, BAND = ("h2", "h3"), 0.75

# βv is meant for this many cells along the foreground. Coarser levels get the same stiffness per
# cell.
REFERENCE_CELLS = {2: 128, 3: 76}
# From so many cells on, a level must also remove so much mismatch in all, to earn the next.
FINE_CELLS, WORTH_REFINING = {2: 102, 3: 61}, 0.015

# A term from the mismatch adds up to this much to the stiffness, and half of it at these ratios of
# noise to signal. A slice has more noise than a volume, since structures pass through its plane.
MOST_FOR_MISMATCH, NOISY_RATIO, FAINT_RATIO = 30.0, {2: 1.0, 3: 0.16}, {2: 6.5, 3: 2.8}
# The levels of up to so many cells are a trial. It is judged on cells that are so many times finer.
TRIAL_CELLS, HELD_OUT = {2: 70, 3: 36}, {2: 2.5, 3: 2.0}
CAUTION, LEAST_GAIN = 0.35, 0.01  # The correlation's own error is about the latter.
WORTH_RESTARTING = 2.0  # A trial that was this much too soft is solved again.
INTERIOR_CELLS = 3.0  # the Gaussian by which a misleading outline is left out
STIFFEST_IN_REGION = 64.0  # a stiffer stage reaches beyond the region's margins

# A place counts by this power of its correlation over so many cells.
COUNTERPART_POWER, COUNTERPART_CELLS = 3, 2.0
GRADUATION = {2: 0, 3: 2}  # The power falls by this power of the cells' size. A slice needs none.

BARRIER_REACH = 0.5  # the strain that a stage may add: a barrier further off is left out
LANDMARK_WEIGHT = 12.0  # all landmarks together, per unit of the foreground's box
FADE_SHARE, FADE_PER_DISPLACEMENT = 1 / 8, 3.0  # the latter keeps the fade's slope under ½
