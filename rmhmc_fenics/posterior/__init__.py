"""Misfit and prior joined; the MAP point and the Gaussian approximation around it."""
