"""The linear stage."""

CELLS = {2: (24, 48, 96), 3: (14, 20, 32)}  # along the foreground: for the search, then to refine
TURNS = {2: (20, 40, 60), 3: (25,)}  # degrees, each way in each plane; a fit finds the rest
SEARCH_ITERATIONS, ITERATIONS = 8, 15  # enough to rank the starts, and to converge
CLEARLY_BETTER = 0.97  # a search must beat the given start by this much: it does no harm
BLUR = 0.7  # cells: linear interpolation of a sharper thumbnail has false minima
WINDOW = 2.5  # cells: wider than the deformation's, since details do not meet yet
LONGEST_STEP = 0.2  # in radians, or in shares of the image's radius
SHORTEST_STEP = 5e-4  # likewise; far less than the deformation takes up for nothing
# A weak pull to the start holds what the images leave open: a disc's turn, a thin stack's tilt.
SPRING = 1e-2
