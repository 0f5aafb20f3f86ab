"""Between DOLFINx's spaces, Functions and facets, and the owned entries that we work on."""

from collections.abc import Sequence

import basix
import numpy as np
from dolfinx import fem, mesh
from numpy.typing import ArrayLike

from rmhmc_fenics.core.layout import Layout
from rmhmc_fenics.core.parallel import anywhere, together
from rmhmc_fenics.fem import internals


def owned_size(space: fem.FunctionSpace) -> int:
    """Return the number of degrees of freedom that this rank owns."""
    return space.dofmap.index_map.size_local * space.dofmap.index_map_bs


def layout_of(space: fem.FunctionSpace) -> Layout:
    """Return the split of the space's degrees of freedom. Collective."""
    return Layout(space.mesh.comm, owned_size(space))


def owned(function: fem.Function) -> np.ndarray:
    """Return a copy of the entries that this rank owns."""
    return function.x.array[: owned_size(function.function_space)].copy()


def fill(function: fem.Function, values: np.ndarray) -> None:
    """Set the owned entries and update the ghosts. Collective."""
    vector = function.x
    vector.array[: len(values)] = values
    vector.scatter_forward()


def to_function(space: fem.FunctionSpace, values: np.ndarray, name: str) -> fem.Function:
    """Return a new Function with these owned entries. Collective."""
    function = fem.Function(space, name=name)
    fill(function, values)
    return function


def global_dofs(space: fem.FunctionSpace) -> np.ndarray:
    """DOLFINx's global number of each owned and ghost degree of freedom."""
    index_map, size = space.dofmap.index_map, space.dofmap.index_map_bs
    blocks = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
    return (size * blocks[:, None] + np.arange(size)).ravel()


def leaves(space: fem.FunctionSpace) -> list[fem.FunctionSpace]:
    """Return the subspaces that have no subspaces themselves, or else the space."""
    if not space.num_sub_spaces:
        return [space]
    return [leaf for index in range(space.num_sub_spaces) for leaf in leaves(space.sub(index))]


def component_dofs(space: fem.FunctionSpace) -> list[np.ndarray]:
    """Return the owned degrees of freedom of each of the space's `leaves`."""
    lists = (np.unique(leaf.dofmap.list) for leaf in leaves(space))
    return [dofs[dofs < owned_size(space)] for dofs in lists]


def constrained_dofs(bcs: Sequence[fem.DirichletBC]) -> np.ndarray:
    """Return the owned degrees of freedom that have Dirichlet data."""
    return np.unique(np.concatenate([np.empty(0, dtype=np.int32), *map(internals.owned_dofs, bcs)]))


def owned_cells(space: fem.FunctionSpace) -> int:
    """Return the number of cells that this rank owns."""
    topology = space.mesh.topology
    return topology.index_map(topology.dim).size_local


def input_cell_numbers(domain: mesh.Mesh) -> np.ndarray:
    """Return each owned cell's place in the mesh's input."""
    cells = domain.topology.index_map(domain.topology.dim)
    try:
        return domain.topology.original_cell_index[: cells.size_local]
    except RuntimeError:  # a submesh has had no input
        return np.arange(*cells.local_range)


def require_space(name: str, space: object) -> None:
    """Refuse what is not a whole DOLFINx function space in double precision."""
    if not isinstance(space, fem.FunctionSpace):
        raise TypeError(f"{name} must be a dolfinx FunctionSpace, got {type(space).__name__}")
    if len(space.component()):
        raise ValueError(f"{name} is a view of a larger space: collapse it first")
    if space.mesh.geometry.x.dtype != np.float64:
        raise ValueError(f"{name} must be on a mesh with float64 coordinates")


def require_nodal(name: str, space: fem.FunctionSpace) -> None:
    """Refuse a space whose degrees of freedom are not a scalar field's values at points."""
    require_space(name, space)
    element = space.ufl_element()
    if space.value_shape != ():
        raise ValueError(f"{name} must be a scalar space")
    if getattr(element, "is_real", False):
        raise ValueError(f"{name} holds one number: declare that unknown as `float`")
    if not element.has_custom_quadrature and space.element.interpolation_ident:
        inside = basix.geometry(space.mesh.basix_cell()).mean(axis=0, keepdims=True) / 2
        if np.isclose(element.tabulate(0, inside).sum(), 1.0):  # it holds the constants
            return
    raise ValueError(
        f"{name} has the element {element}, in which a mean or a deviation at each degree of "
        "freedom would not be that of the field. Use Lagrange elements, continuous or not."
    )


def require_same_space(name: str, space: fem.FunctionSpace, expected: fem.FunctionSpace) -> None:
    """Refuse a space whose degrees of freedom are not those of `expected`. Collective."""
    if space.mesh is not expected.mesh:
        raise ValueError(f"{name} and the parameter space are on different meshes")
    if space.ufl_element() != expected.ufl_element():
        raise ValueError(
            f"{name} has the element {space.ufl_element()}, "
            f"but the parameter space has {expected.ufl_element()}"
        )
    if space is not expected and anywhere(
        space.mesh.comm, not np.array_equal(space.dofmap.list, expected.dofmap.list)
    ):
        raise ValueError(f"{name} is numbered unlike the parameter space: use one space for both")


def parameter_values(name: str, function: object, space: fem.FunctionSpace) -> np.ndarray:
    """Return the owned entries of a user's Function, if it is finite and in `space`. Collective."""
    if not isinstance(function, fem.Function):
        raise TypeError(f"{name} must be a dolfinx Function, got {type(function).__name__}")
    require_same_space(name, function.function_space, space)
    values = owned(function)
    if anywhere(space.mesh.comm, not np.isfinite(values).all()):
        raise ValueError(f"{name} must be finite, but holds NaN or infinity")
    return values


def owned_boundary_facets(name: str, domain: mesh.Mesh, given: ArrayLike) -> np.ndarray:
    """Return the facets that this rank owns, in order, if all are outer facets. Collective."""
    topology, dim = domain.topology, domain.topology.dim - 1
    topology.create_connectivity(dim, dim + 1)
    facets = topology.index_map(dim)
    with together(domain.comm):
        given = np.asarray(given)
        if given.size and given.dtype.kind not in "iu":
            raise TypeError(f"{name} must be facet indices, got values of type {given.dtype}")
        is_ghost = (given >= facets.size_local) & (given < facets.size_local + facets.num_ghosts)
        if not np.isin(given[~is_ghost], mesh.exterior_facet_indices(topology)).all():
            raise ValueError(f"{name} holds a facet that is not on the mesh's boundary")
    return np.unique(given[~is_ghost]).astype(np.int32)
