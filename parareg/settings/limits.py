"""How much a run shows, holds and waits. These follow from machines, and not from images."""

MOST_WARNINGS = 12  # those that name an image would otherwise come once for each
MOST_REPORTS = 20  # of doubted images; a report takes longer than a small solve
PICTURED_FRAMES, PICTURED_ROUNDS = 150, 6
PREVIEW_SLICES = (3, 2, 1)  # axial, coronal and sagittal: two rows that fit a screen
REVIEW_BYTES = 29_000_000  # of all pictures, which base64 makes a third larger
FEWEST_PREVIEW_BYTES = 40_000  # Beyond 725 runs the page grows, since less would hide the anatomy.
MOST_REVIEWED = 500  # runs that a batch draws unasked; a long series would spend minutes on more
GAP_POINTS = 4000  # of the foreground, on which `velocity_gap` is measured
MOST_LABELS = 4096  # more different numbers than any atlas has

MOST_VOXELS_ALONE = 1 << 25  # One rank draws a smaller run, and all ranks together a larger one.
MOST_VOXELS_AT_ONCE = 2**24  # that a rank reads for one piece: 0.2 GB with their float copies
CORNER_CELLS = 64  # a side, of the blocks that give a huge image's background: one usual chunk
# The values that a run holds for each voxel at its peak, with room for a short trajectory.
# Too high a guess only makes groups larger; too low a guess would have runs refused.
SOLVE_VALUES_PER_VOXEL = {2: 170, 3: 240}
IMAGE_BYTES_PER_VOXEL = 64
# A further pair's images and weights on two grids, their smoothed copies, its distance, and a
# step's work.
BLOCKS_PER_PAIR = 19

FEWEST_POINTS_PER_RANK = 12_000  # with fewer, messages cost more than the work that they share
# In units of that, the voxels of a pair whose whole run a second rank would hardly shorten.
SMALL_PAIR = {2: 8, 3: 2}
UNSHARED_WORK = 0.15  # of a run's time on one rank: headers, coarse levels, messages, the report
LINEAR_COST = 0.3  # of a template's full round, for the time left
SHORTEST_INTERVAL = 300.0  # seconds between checkpoints: the most work that a crash loses,
CHECKPOINT_SHARE = 0.03  # unless writing them would take more of the time than this
