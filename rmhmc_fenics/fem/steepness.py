"""The Constant by which a model knows the edges of a level set, so that it can soften them."""

from dolfinx import fem, mesh


class Steepness(fem.Constant):
    """The reciprocal of an edge's `width`. A PDE's forms read a copy of it, which may be lower."""

    def __init__(self, domain: mesh.Mesh, width: float) -> None:
        super().__init__(domain, 1 / width)
        self.width = width
