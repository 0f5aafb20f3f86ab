"""Markov chains on PETSc vectors. They know a target and its Gaussians, and no mesh or form."""
