"""The linear stage. Where a value depends on the dimension, that is its key."""

LONGEST_STEP = 0.2  # in radians, or in shares of the image's radius
SHORTEST_STEP = 5e-4  # likewise; far less than the deformation takes up for nothing
# A weak pull to the start holds what the images leave open: a disc's turn, a thin stack's tilt.
SPRING = 1e-2
ITERATIONS = 15  # on each level of a refinement

# Miniatures and their tiles.
MARGIN = 0.06  # of the foreground's box, on each side, so that tiles straddle the outline
MINIATURE = {2: 256**2, 3: 64**3}  # cells: room for a part to be sought in it
MINIATURE_BLUR = 0.6  # cells: linear interpolation of a sharper image has false minima
POINTS = {2: (24**2, 44**2, 80**2, 160**2), 3: (12**3, 19**3, 28**3, 44**3)}  # on each level
# Cells along a tile on each level: fewer correlate by chance, and more hold several tissues.
TILES = {2: (6, 6, 6, 8), 3: (4, 4, 4, 5)}
VARIANCE_FLOOR = 2e-4  # a tile that varies less shows noise
FLAT_TILE = 0.05  # a tile with less than this share of the richest one's detail is not worth time
LEAST_SEEN = 0.02  # a smaller overlap is rated as if the rest of this share did not match
FIRST_BOOST = 1.5  # Gauss-Newton steps fall short, as unshared detail adds to the curvature

# The search. A coarse fit turns by 25 degrees, and changes a size by a fifth.
ALL_TURNS = {2: 20, 3: 300}
SCALES = (0.5, 0.63, 0.8, 1.0, 1.26, 1.6, 2.0)
SHIFTS = {2: 96**2, 3: 24**3}  # the most cells of a whole in which all shifts are tried
FEATURE_WINDOW = 2.0  # cells, over which contrast is evened out for that
SEARCH_STEPS = (7, 6, 6)  # on each level: enough to rank the poses
SURVIVORS = ((4, 12), (2, 3))  # of each hand after each level: of few starts, and of many
MANY_STARTS = 100
SAME_SIZE = 0.15  # the logarithm of a ratio of sizes that needs no starts of its own
PART = 0.85  # a moving image with less than this share of the fixed one's volume may be a part
SAME_POSE, ELSEWHERE = 0.1, 0.35  # radii: what a fit closes, and what no deformation would
DISTORTION_COST = 1.0  # on the squared logarithm of the longest over the shortest stretch
# Leads are ratios of the odds of two scores. Among wrong poses of real pairs they stay under 1.2.
CLEAR_LEAD = 1.2  # what another pose needs to displace the headers'
MIRROR_LEAD = 1.3  # a brain's mirror image leads by up to 1.1
STANDS_OUT = 1.25  # over all rivals, ends the search, if the headers and the sizes agree with it
STANDS_OUT_UNEXPECTED = 2.5  # likewise, if they do not: a part fits wrongly in many places
LEAST_UNEXPECTED = 0.4  # and then the first round ends it only with this score
FAR_BEHIND = 2.5  # of starts that the headers' pose leads by this, half as many are followed,
FAR = 2 * ELSEWHERE  # and only those so far from it that a fit will not bring them near
BEYOND_DOUBT = 0.85  # the headers' pose needs no rivals with this score
PERFECT = 0.97  # higher scores differ only by how the cells fall
WRONG_UNITS = 4.0  # the same anatomy in sizes that differ more is refused

# Contrasts differ where tiles are reversed: many, or some while intensities are not proportional.
MANY_OPPOSED = 0.1  # of the likeness, beyond chance: one contrast reaches 0.03, reversed ones 0.2
SOME_OPPOSED = 0.04  # of the likeness, chance included; two T1 slices reach 0.04
NONLINEAR_SHARE = 0.06  # of the variance, that a curve explains and a line does not
# The spread of the logarithm of two histograms' ratios, quantile by quantile, in their middle half.
UNLIKE_SHADES = 0.05  # one contrast reaches 0.04, and T1 against FLAIR starts at 0.065
CONTRAST_BINS = 16
STRAIN_POINTS = 1000  # enough for a median

# Guiding landmarks.
FAR_OUTSIDE = 0.25  # of the image's longest side
CONTRADICTION = 6.0  # times the other pairs' error; and it must be more than anatomy moves:
LEAST_CONTRADICTION = 0.08  # of the image's longest side
SUSPECTS = 8  # the worst pairs, of which each is left out in turn
FLAT_POINTS = 0.15  # points whose thinnest spread is less than this of the widest fix no shear
LANDMARK_SLACK = 1.5  # the images may make the landmarks' error this much larger, and a cell
