"""Further pairs of images, and how label images are told from others."""

# Its images and weights on two grids, their smoothed copies, its distance, and a step's work.
BLOCKS_PER_PAIR = 19
LABEL_GROUPS = 4  # enough for touching regions of a plane to differ, and for most of a volume's
MOST_LABELS = 4096  # more different numbers than any atlas has
SOLID_LABEL = 0.5  # in a typical region, more of the voxels than this go on into a like one
MOST_NEIGHBOURS = 25  # regions that one touches on average; an enlarged image's greys touch more
FEW_LABELS = 16  # more nested shells than this, numbered in order, are a smooth image's greys
IN_ORDER = 0.9  # the share of the borders that lie between consecutive numbers in such an image
