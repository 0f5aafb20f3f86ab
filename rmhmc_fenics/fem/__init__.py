"""Finite element tools shared by the model and the prior."""
