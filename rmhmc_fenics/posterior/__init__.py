"""The prior, the model and the noise composed into the target, and what users ask of it."""
