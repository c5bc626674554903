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

# What a level leaves unmatched is noise, or detail that the images do not share, and the next
# would chase it. So the weights grow by up to this many times themselves, and by half of that at
# this mismatch. A slice leaves more than a volume, since structures pass through its plane.
MOST_FOR_MISMATCH, NOISY_MISMATCH = 30.0, {2: 0.49, 3: 0.065}
# The levels of up to so many cells are a trial. It is judged on cells that are so many times finer.
TRIAL_CELLS, HELD_OUT = {2: 70, 3: 36}, 2.5
SPARE_DETAIL = {2: 2.5, 3: 2.0}  # The finest level must be so many times finer than the trial.
CAUTION, LEAST_GAIN = 0.35, 0.01  # The correlation's own error is about the latter.
# Alike images leave this much mismatch per unit of the regulariser. The floor is near round-off.
PLAIN_RATIO, LEAST_REGULARIZATION = {2: 3.5, 3: 1.8}, 1e-6
WORTH_RESTARTING = 2.0  # A trial that was this much too soft is solved again.
INTERIOR_CELLS = 3.0  # the Gaussian by which a misleading outline is left out
STIFFEST_IN_REGION = 16.0  # a stiffer stage reaches beyond the region's margins

# A place counts by this power of its correlation over so many cells, up to a multiple of the mean.
COUNTERPART_POWER, COUNTERPART_CELLS, MOST_WEIGHT = 3, 2.0, 1.5
GRADUATION = {2: 0, 3: 2}  # The power falls by this power of the cells' size. A slice needs none.

BARRIER_REACH = 0.5  # the strain that a stage may add: a barrier further off is left out
LANDMARK_WEIGHT = 12.0  # all landmarks together, per unit of the foreground's box
GAP_POINTS = 4000  # of the foreground, on which `velocity_gap` is measured
FADE_SHARE, FADE_PER_DISPLACEMENT = 1 / 8, 3.0  # the latter keeps the fade's slope under ½
