"""Mesh files: a reader for each format, and one way from their content to DOLFINx."""
