"""Markov transitions on PETSc vectors. Nothing here knows of meshes or forms."""
