"""When a result is doubted. `tools/benchmark doubts` counts right and wrong pairs against these."""

POOR_MATCH = 0.1  # sections in two stains reach 0.14 with no deformation
# A deformation makes any two images alike, so a wrong partner shows best in the linear stage.
CHANCE_SCORE = {2: 0.44, 3: 0.44}  # what the best pose of two different organs can reach
SMALL_OVERLAP = 0.4  # of the smaller foreground
LARGEST_SCALE = 2.2  # either way: a little beyond what the search is meant for
MOST_DISTORTION = 1.8  # the longest over the shortest stretch; two hands in other poses need 1.45
MOST_STRAIN = 1.5  # the median over the foreground; slices of two brains need up to 1.3
