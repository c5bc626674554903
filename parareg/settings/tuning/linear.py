"""The linear stage. Where a value depends on the dimension, that is its key."""

from typing import NamedTuple


class Sweep(NamedTuple):
    """The rotations and scales for which all shifts are tried on one level."""

    level: int
    degrees: float | None = 0  # 180 includes the reflections, and None means swaps of the axes
    scale: float = 1.0  # the largest, either way


# Sizes count the cells along the side of a square or a cube.
MOST_CELLS = {2: 256, 3: 64}  # of a downsampled image, which has room for a part to be sought in it
CELLS = {2: (24, 44, 80, 160), 3: (12, 19, 28, 44)}  # of the smaller image, on each level
MARGIN = 0.06  # of the foreground's box, on each side, so that the outline's edge is whole
FAINT = 0.01  # of the range of intensities: a mean of many voxels beyond this is not air
BLUR = 0.6  # cells: linear interpolation of a sharper image has false minima

EDGE_FLOOR = 0.5  # η, as a share of the typical gradient
NEIGHBOURHOOD = 3.0  # cells: the width of the Gaussian whose mean is taken from the features
RIM_WIDTH, RIM_CELLS = 2.5, 12  # A plane's convex outline counts as it would on so many cells.
WINDOW, VARIANCE_FLOOR = 4.0, 2e-4  # of the local correlation of intensities, in cells

# The prior. A far rotation needs e^0.2 times the evidence, and twice the size needs 1.33 times.
ROTATION_COST, USUAL_ROTATION = 0.2, 0.5  # Half of the cost is paid at this angle, in radians.
SHIFT_COST = 0.1
SCALE_COST, SHAPE_COST = 0.6, 0.8  # on the squared logarithms of the stretches
SHAPE_EVIDENCE = 12.0  # A candidate with this much pays twice for its shape.

# A fit ends with this relative gain in the correlation: one that is ranked, and the final one.
SEARCH_TOLERANCE, TOLERANCE = 4e-3, 5e-6
PEAK_WIDTH = 1.5  # cells: starts are so far apart
FITTED = 6  # candidates go on from the coarsest level, and half as many from each next one
BEHIND = 0.7  # A candidate with less than this share of the leader's merit drops out.
CLOSE = 1.15  # A start must have so many times the evidence of another to replace it wholly.
ELSEWHERE = 0.5  # radii: no deformation would close so wide a gap
# What the best transform of two unrelated images reaches. `tools/benchmark doubts` measures it.
CHANCE, CHANCE_CORRELATION = {2: 4.0, 3: 12.0}, 0.6
SURROUNDINGS = 1.15  # The affine fit leaves no outline this much longer than its counterpart.
WRONG_UNITS = 4.0  # The same anatomy in sizes that differ more is refused.
# A round of sweeps costs about ten times as much as the one before.
ROUNDS = {
    2: (
        (Sweep(0, 180), Sweep(1), Sweep(3)),
        (Sweep(1, 180, 2.0), Sweep(3, 10, 1.15)),
        (Sweep(2, 180, 1.15), Sweep(3, 30, 1.15)),
    ),
    3: (
        (Sweep(0, None), Sweep(1)),
        (Sweep(0, 180), Sweep(1, 10, 1.25)),
        (Sweep(0, 180, 2.0), Sweep(1, None, 1.25)),
    ),
}

# Guiding landmarks.
FAR_OUTSIDE = 0.25  # of the image's longest side
CONTRADICTION = 6.0  # times the other pairs' error; and it must be more than anatomy moves:
LEAST_CONTRADICTION = 0.08  # of the image's longest side
SUSPECTS = 8  # the worst pairs, of which each is left out in turn
FLAT_POINTS = 0.15  # points whose thinnest spread is less than this of the widest fix no shear
LANDMARK_SLACK = 1.5  # the images may make the landmarks' error this much larger, and a cell
