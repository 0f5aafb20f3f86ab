"""A diffusion problem, as a TOML file states it."""
