"""Warm-up: the adapters that tune a chain, and the schedule that drives them."""
