"""A series and a template."""

DOWNSAMPLED_POINTS = 8192  # on which frames are compared, to find the most typical one
RUN_OF_FRAMES = 12  # that start from one another. Longer runs leave more groups of ranks idle
# On each level, after a neighbour's map. Leaving the coarse levels out would save no more, and
# would let smooth errors pass from frame to frame.
WARM_ITERATIONS = 5
# A velocity is passed on with so many times fewer cells along each axis, and blurred over so many
# of those. Two frames share only their large motion, but two rounds have the same subject.
START_COARSENING, FRAME_BLUR, ROUND_BLUR = 2, 2.0, 1.0
# Frames show one subject, whose motion is smoother than the differences between two. A softer map
# spends itself on noise and on changes of contrast.
SERIES_STIFFNESS = 20.0
LOST_MATCH = 0.7  # of the neighbour's: below it, the frame is also tried from rest
# The last fit of a rigid series, in cells: a sharper image is aliased, and its shifts are biased.
MOTION_BLUR, MOTION_TOLERANCE = 1.0, 1e-3
OTHER_CONTRAST = 0.1  # Where that fit leaves more of the local variance, the edges do as well.
WEAKEST_MOTION = 1e-3  # of the greatest curvature: the images do not determine a flatter motion

ROUNDS = 3
COARSEST_ROUND = 0.45  # the first round's resolution, as a share of the last one's
FEWEST_ROUND_CELLS = 40  # along the foreground; a coarser round would find only the outline
SEED_TRIES = 3  # subjects that the linear round may try as its target
STRAY_MATCH = 0.5  # of the median: a subject that matches worse is left out of the average
TEMPLATE_MARGIN = 0.06  # of the content's length, around a template with a grid of its own
MOST_SHARPENING = 1.0  # more would restore the subjects' noise rather than their edges
CLEAR_MEAN_ROTATION = 0.5  # the least singular value of the mean rotation: below it there is none
LABEL_CANDIDATES = 3  # per voxel of a template of labels; more seldom meet at one place
