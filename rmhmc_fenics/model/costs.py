"""What a PDE's solves cost, by a fixed model of the sizes, so that no choice rests on a clock.

The unit is about a microsecond on the machine of docs/performance.md. Only ratios are used, and an
error in them can only make a sampler choose a guide that is not the quickest.
"""

from dolfinx import fem

# To assemble and factor, or to solve by multigrid: a factor and a power of the number of unknowns,
# by the mesh's dimension. They are fitted to benchmarks/scaling.py and benchmarks/solvers.py.
_GROWTH = {1: (0.3, 1.0), 2: (0.09, 1.25), 3: (0.6, 1.15)}
_OVERHEADS = 200.0, 40.0  # Python's part of a factorisation, and of a solve with the factors
_SOLVE = 0.08  # with the factors, as a share of making them
_NEWTON = 4.0, 1200.0  # the usual iterations of a nonlinear solve, and Python's part of it
_SAMPLER = 250.0, 0.4  # of a point whatever the PDE, and per unknown for the prior and the metric


def of_pde(space: fem.FunctionSpace, is_linear: bool, factorisations: float, solves: int) -> float:
    """Return the cost of this many of each. A nonlinear PDE factors for every solve."""
    factor, power = _GROWTH[space.mesh.topology.dim]
    work = factor * (space.dofmap.index_map.size_global * space.dofmap.index_map_bs) ** power
    if not is_linear:
        return solves * (_NEWTON[0] * (work + _OVERHEADS[0]) + _NEWTON[1])
    return factorisations * (work + _OVERHEADS[0]) + solves * (_SOLVE * work + _OVERHEADS[1])


def share(cheap: float, exact: float, unknowns: int) -> float:
    """Return the cost of a point with a cheap solve, over that of one with the exact solve."""
    unsaved = _SAMPLER[0] + _SAMPLER[1] * unknowns
    return (unsaved + cheap) / (unsaved + exact)
