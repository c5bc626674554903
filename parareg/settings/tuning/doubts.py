"""When a result is doubted. `tools/benchmark doubts` counts right and wrong pairs against these."""

POOR_MATCH = {2: 0.2, 3: 0.2}
SMALL_OVERLAP = 0.4  # of the smaller foreground
LARGEST_SCALE = 2.2  # either way: a little beyond what the search is meant for
MOST_DISTORTION = 1.8  # the longest over the shortest stretch; two hands in other poses need 1.45
MOST_STRAIN = 0.6  # the median over the foreground
