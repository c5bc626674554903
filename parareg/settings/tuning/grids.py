"""The padded domain and its pyramid."""

MARGIN_CELLS = 3  # A shorter fade would ring, and a stage on a fine level moves a cell or two.
FADE_SHARE = 0.6  # of a margin; the rest is plain background
FEWEST_CELLS = 8  # along any axis: fewer hold no wave but the longest
COARSEST_CELLS = 19  # along the foreground, at the least: fewer show only blobs
LEVEL_RATIO = 1.5  # a level then starts within a cell or two of its answer

# The padding, a share of the foreground's length, keeps opposite sides of the periodic domain
# apart. A thin stack moves little through its planes, so its own side limits the padding too.
PADDING, MOST_PADDING_OF_SIDE = 0.12, 0.3
BOX_STEP = 0.06  # of a side: the other foregrounds widen the fixed one's box by whole steps
SPARE_MARGIN = 0.25  # of a margin, which may go to reach a fast size
LEAST_OF_STAGE_MARGIN = {2: 1.0, 3: 0.6}  # kept to reach a fast size; a slice's costs little

CONTINUATION = 0.02  # of the box: the Gaussian that carries content on under padding
LEAST_SEEN = 1e-3  # where less of that Gaussian lies on content, the shade fades to the background
