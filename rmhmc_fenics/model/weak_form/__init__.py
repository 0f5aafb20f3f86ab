"""A user's residual with its conditions and sources, and the forms that are derived from it."""
