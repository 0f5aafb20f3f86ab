"""The largest sizes that are taken. Each is far above real use, and below what would run away."""

DRAWS = 10**8  # of all chains together; one number for each takes 0.8 GB
CHAINS = 10**4  # each has its own checkpoints
TRANSITIONS = 10**9  # of warm-up, or between two kept draws: weeks at a millisecond each
LEAPFROG_STEPS = 10**6  # a trajectory cannot be interrupted
TIME_STEPS = 2 * 10**6  # a gradient then takes minutes, however small the mesh
QUADRATURE_DEGREE = 100  # a tetrahedron then has 130,000 points
SMOOTHNESS = 100  # of a prior, which takes a solve for every two
