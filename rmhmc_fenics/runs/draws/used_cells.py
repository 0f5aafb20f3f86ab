"""The cells in which a field acts, as a stored run keeps them. Elsewhere it is not drawn."""

import base64
import zlib

import numpy as np
from dolfinx import mesh

from rmhmc_fenics.fem.spaces import input_cell_numbers


def packed(domain: mesh.Mesh, is_used: np.ndarray) -> str:
    """Pack a flag for each owned cell into text, in the order of the mesh's input. Collective."""
    flags = np.zeros(domain.topology.index_map(domain.topology.dim).size_global, dtype=bool)
    flags[np.concatenate(domain.comm.allgather(input_cell_numbers(domain)[is_used]))] = True
    return base64.b64encode(zlib.compress(np.packbits(flags).tobytes())).decode()


def unpacked(domain: mesh.Mesh, text: str | None) -> np.ndarray | None:
    """Return the flag of each owned cell, or None for a field that acts everywhere."""
    if text is None:
        return None
    bits = np.frombuffer(zlib.decompress(base64.b64decode(text)), dtype=np.uint8)
    return np.unpackbits(bits).astype(bool)[input_cell_numbers(domain)]
