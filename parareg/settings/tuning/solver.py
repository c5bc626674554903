"""The objective's weights, its preconditioner, and the search for βv."""

from parareg.model.preconditioner import EdgeModel

HISTOGRAM_BINS = 24  # at the most
WINDOW_GROWTH = 1 / 3  # A window counts more cells on a coarse level, by this power of their size.
# Resampled weights ring, and a few percent of a lesion's pull would still move it. The moving
# weight gives up more of its rim, since the image goes on moving under it.
LEAK, MOVING_LEAK = 0.3, 0.92
WEIGHT_BLUR = 0.7  # cells: a sharper weight would ring as it is transported
BARRIER_WEIGHT = 3.0  # a third of this leaves folds on brains

# Paths spread an edge's hold along them, so the full tensor would be too stiff. Where there are
# no edges, steps would be too bold without the damping.
EDGES = EdgeModel(samples_in_time=4, share=0.35, damping=0.1, tolerance=0.2, iterations=4)
SETTLED = 1e-4  # a relative decrease of the objective that is not worth another Newton step

BOUNDS_WEIGHT = 10.0  # multipliers do the rest, so it need not spoil the conditioning
MULTIPLIER_ROUNDS = 2  # on each level
ROOMY_BOUNDS = 0.4  # bounds on log J that are nearer to 0 than this are tight

BISECTIONS = 5  # finds βv to 3% of the last decade
SMALLEST_BETA = 1e-8  # images that still keep the bound hardly need a map
TRIAL_CHECK_EVERY = 5  # iterations; a check exports the map, which costs about one
