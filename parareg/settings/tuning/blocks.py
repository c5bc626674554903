"""Levels that are solved in blocks. Sizes are in cells, and their key is the dimension."""

COARSE_CELLS = {2: 1024, 3: 160}  # along the longest side, of the solve that sees the whole images
# The first side that fits the memory is taken. A larger one would waste less on its margins, but
# would leave the cache.
SIDES = {2: (512, 256, 128), 3: (128, 112, 96, 80, 64, 48)}
# A block reaches so far beyond its core. The outer half of that counts little, since the images are
# made periodic there, and over the inner half its velocity gives way to its neighbour's.
MARGIN = {2: 20, 3: 10}
# The weights are meant for a foreground of length 2π. In a huge image they would then forbid all
# detail, so at most so many cells count as that length.
UNIT_CELLS = {2: 256, 3: 256}
