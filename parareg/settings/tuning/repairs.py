"""The repair of a map that folds, or that misses its bounds."""

MOST_REPAIRS = 12
RETREAT, FIRMING = 0.96, 1.2  # each repair narrows the bounds and raises their weight by these
MARK_CELLS = 1.5  # the width of the mark around a voxel, in cells of the solve
# Voxels this near to a fold, or to this share of a bound's logarithm, would cross it next.
NEARLY_FOLDED, NEAR_BOUND = 0.05, 0.98

# The stationary rule raises a local penalty where the map fell short, and optimises again.
FIRST_REPAIR_ITERATIONS = 4
FIRST_LOCAL_WEIGHT, LOCAL_WEIGHT_GROWTH = 0.3, 3.0

# The compositive rule blurs the stages of the finest levels over so many of their cells. Each
# further repair goes a level deeper, and blurs more widely.
REPAIR_LEVELS, REPAIR_CELLS, REPAIR_GROWTH = 2, 1.3, 1.15
GENTLE_REPAIR = 0.35  # this share of the blur serves where a map only just misses its bounds
MARK_SIGMA, MASK_GAIN = 2.0, 1.5  # a lone mark's width in cells, and its weight in the mask
