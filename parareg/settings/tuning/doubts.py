"""When a result is doubted. `tools/benchmark doubts` counts right and wrong pairs against these."""

POOR_MATCH = 0.1  # sections in two stains reach 0.14 with no deformation
LEAST_LEAD = 1.05  # over a rival from elsewhere; less is within the error of a fit
CHANCE_LEAD = 1.28  # what the best transform of two unrelated images seldom exceeds
SMALL_OVERLAP = 0.4  # of the smaller foreground
LARGEST_SCALE = 2.2  # either way: a little beyond what the search is meant for
MOST_DISTORTION = 1.8  # the longest over the shortest stretch; two hands in other poses need 1.45
MOST_STRAIN = 1.5  # the median over the foreground; slices of two brains need up to 1.3
