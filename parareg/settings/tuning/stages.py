"""The staged flow."""

STAGE_ITERATIONS = 5  # two short stages beat a long one, whose time steps grow with its velocity
GAP_POINTS = 4000  # of the foreground, on which `velocity_gap` is measured
FADE_SHARE, FADE_PER_DISPLACEMENT = 1 / 8, 3.0  # the latter keeps the fade's slope under ½
