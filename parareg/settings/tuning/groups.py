"""Groups of ranks that each register a pair of their own."""

# The values that a run holds for each voxel at its peak, with room for a short trajectory.
# Too high a guess only makes groups larger; too low a guess would have runs refused.
SOLVE_VALUES_PER_VOXEL = {2: 170, 3: 240}
IMAGE_BYTES_PER_VOXEL = 64
UNSHARED_WORK = 0.15  # of a run's time on one rank: headers, coarse levels, messages, the report
SHORTEST_NAP, LONGEST_NAP = 1e-4, 2e-2  # seconds; a waiting rank doubles its nap between these
