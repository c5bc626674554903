"""How an image's intensities are scaled, and its foreground found."""

OUTLIERS = 0.005  # the share of the content clipped at each end, so that a speck sets no scale
FOREGROUND_CONTRAST = 0.1  # of the range: above the noise of air, and below the faintest tissue
STRAY = 2e-4  # the share of the foreground that may lie beyond each side of its box
CUT_OFF_RIM = 0.005  # more of the border than this in the foreground is no stray
OPPOSITE_BACKGROUNDS = 0.6  # so far apart, one background is dark and the other bright
