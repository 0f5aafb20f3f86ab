"""Momenta and reversible steps, one integrator to a file."""
