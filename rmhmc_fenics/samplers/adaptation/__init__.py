"""Warm-up: what is tuned, from which statistics, and in which windows."""
