"""How an image's intensities are scaled, and its foreground found."""

OUTLIERS = 0.005  # the share of the content clipped at each end, so that a speck sets no scale
FOREGROUND_CONTRAST = 0.1  # of the range: above the noise of air, and below the faintest tissue
STRAY = 2e-4  # the share of the foreground that may lie beyond each side of its box
CUT_OFF_RIM = 0.005  # more of the border than this in the foreground is no stray
OPPOSITE_BACKGROUNDS = 0.6  # so far apart, one background is dark and the other bright

# Padding is judged on planes through the image's middle. Distances are in their cells.
SECTION_CELLS, THINNEST_SECTION = 200, 24  # on a side: a smaller outline always looks exact
ROUND_OUTLINE, STRAIGHT_OUTLINE = 0.8, 1.8  # how far rounding takes an outline from its shape
EXACT_SHARE = 0.95  # of the outline must lie so near
SHORTEST_OUTLINE = 12  # fewer cells always fit an ellipse
MOST_SIDES = 6  # a plane through a turned volume has no more
SPANNING = 0.94  # of the image's side: a view fills its image, and an organ leaves room
UNLIKE_FILL = 0.5  # of the view's rim must differ clearly from the fill
PLAIN_RIM = 0.7  # so much of it in one shade is a background
RINGING = 0.15  # of the range, by which JPEG's artefacts beside an edge differ from the fill
SEAM = 2  # voxels over which resampling blends the fill in
