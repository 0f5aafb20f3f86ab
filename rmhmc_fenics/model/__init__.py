"""The PDE, its derivatives, and what is observed of it."""
