"""Mesh files: a reader for each format, and one way from their content to DOLFINx."""

from rmhmc_fenics.files.meshes.tagged import TaggedMesh

__all__ = ["TaggedMesh"]
