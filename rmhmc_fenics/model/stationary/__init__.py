"""Solving a stationary PDE: its operator, Newton's method, and the linearised solves."""
