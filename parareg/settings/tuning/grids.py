"""The solve's box and its levels."""

# Margins are shares of the foreground's length. Where content meets the border, the wider one
# keeps the opposite sides from pulling at each other through the periodic box.
EMPTY_MARGIN, CUT_MARGIN = 0.04, 0.12
FEWEST_MARGIN_CELLS = 3  # a shorter fade would ring
FADE_SHARE = 0.6  # of a margin; the rest is plain background
FEWEST_CELLS = 8  # along any axis: fewer hold no wave but the longest
LEVEL_RATIO = 1.5  # a level then starts within a cell or two of its answer
FEWEST_POINTS_PER_RANK = 12_000  # with fewer, messages cost more than the work that they share

# A staged flow has one wide box, in which large, smooth motion finds its way round. A thin stack
# moves little through its planes, so no margin is more than a share of its own side.
WIDE_MARGIN, MOST_MARGIN_OF_SIDE = 0.12, 0.3
SPARE_MARGIN = 0.25  # of a margin, which may go to reach a fast size
STAGE_MARGIN_CELLS = 3  # a stage on a fine level moves a cell or two
LEAST_OF_STAGE_MARGIN = {2: 1.0, 3: 0.6}  # kept to reach a fast size; a slice's costs little
FEWEST_FADE_CELLS = 3  # on each side of a stage's box, over which its velocity dies away

CONTINUATION = 0.02  # of the box: the Gaussian that carries content on under padding
LEAST_SEEN = 1e-3  # where less of that Gaussian lies on content, the shade fades to the background
