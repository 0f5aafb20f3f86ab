"""Readers for meshes and readings."""
