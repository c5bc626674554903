"""Further pairs of images, and how label images are told from others."""

LABEL_GROUPS = 4  # enough for touching regions of a plane to differ, and for most of a volume's
SOLID_LABEL = 0.5  # in a typical region, more of the voxels than this go on into a like one
MOST_NEIGHBOURS = 25  # regions that one touches on average; an enlarged image's greys touch more
FEW_LABELS = 16  # more nested shells than this, numbered in order, are a smooth image's greys
IN_ORDER = 0.9  # the share of the borders that lie between consecutive numbers in such an image
