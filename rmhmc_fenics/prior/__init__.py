"""Gaussian priors, each a mean and a square root of its covariance."""
