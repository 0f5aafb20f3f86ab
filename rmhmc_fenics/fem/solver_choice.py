"""Which PETSc solver suits a matrix, and how users override the choice."""

import itertools
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from enum import IntEnum, auto

from dolfinx import fem
from petsc4py import PETSc

type Options = Mapping[str, object]

# In unknowns, by the mesh's dimension. benchmarks/solvers.py compares the solvers.
_SMALL = {1: math.inf, 2: 5_000, 3: 2_000}  # each rank factors a copy
_PETSC_UP_TO = {1: math.inf, 2: 120_000, 3: 2_000}  # beyond, MUMPS factors
_COPIED_UP_TO = {1: math.inf, 2: 120_000, 3: 20_000}  # beyond, a copy gives way to multigrid
_DIRECT_UP_TO = {1: math.inf, 2: 2_000_000, 3: 20_000}  # beyond, multigrid is used
_LAST_RESORT_UP_TO = {1: math.inf, 2: 4_000_000, 3: 400_000}  # if multigrid fails
_LASTING_IN_ALL_COPIES = (
    400_000  # bounds the memory of a prior's factors, which save its iterations
)

_FACTOR_OPTIONS = {"pc_type", "pc_factor_mat_solver_type"}

_serial_numbers = itertools.count()


class Kind(IntEnum):
    """What a solver may assume of a matrix."""

    SYMMETRIC = auto()
    GENERAL = auto()
    NEEDS_PIVOTING = auto()


@dataclass(frozen=True)
class SolverChoice:
    """The solvers for matrices on one space.

    Attributes:
        space: Gives the size, the dimension and the number of ranks.
        prefix: Entries of PETSc's options database with this prefix override the defaults.
        overrides: Options without a prefix, which override both.
        repeatable: Whether a solve must give the same bits each time, even if that is slower.
        lasting: Whether the matrix never changes, so that a dear factorisation pays.
    """

    space: fem.FunctionSpace
    prefix: str
    overrides: Options | None = None
    repeatable: bool = False
    lasting: bool = False

    def user_options(self) -> dict[str, object]:
        """Return the options that the user has asked for."""
        database = PETSc.Options(self.prefix)
        # Asking for each by name keeps PETSc from reporting it as unused.
        found = {key: value for key, value in database.getAll().items() if database.hasName(key)}
        return found | {key.lstrip("-"): value for key, value in (self.overrides or {}).items()}

    def is_direct(self, kind: Kind) -> bool:
        """Say whether a matrix of this kind is factored."""
        user, dim, size = self.user_options(), self.space.mesh.topology.dim, self._size
        if "pc_type" in user:
            return user["pc_type"] in ("lu", "cholesky")
        if kind is Kind.NEEDS_PIVOTING and size <= _LAST_RESORT_UP_TO[dim] and not user:
            return True
        element = self.space.ufl_element()
        suits_multigrid = self.space.value_shape == () and not element.discontinuous
        limit = (_COPIED_UP_TO if self._is_copied(user) else _DIRECT_UP_TO)[dim]
        pays = self.lasting and size * max(self.space.mesh.comm.size, 2) <= _LASTING_IN_ALL_COPIES
        return size <= limit or pays or not suits_multigrid

    def options(self, kind: Kind) -> dict[str, object]:
        """Return all options for a matrix of this kind."""
        mesh, element, user = self.space.mesh, self.space.ufl_element(), self.user_options()
        size, dim, serial = self._size, mesh.topology.dim, mesh.comm.size == 1
        if not self.is_direct(kind):
            return _multigrid(kind) | user
        copied = self._is_copied(user)
        # The fields of a mixed state can form a saddle point.
        kind = Kind.NEEDS_PIVOTING if element.is_mixed else kind
        options = _factorisation(
            kind, (serial or copied) and size <= _PETSC_UP_TO[dim], _ordering(dim)
        )
        if copied:
            options = {"pc_type": "redundant"} | {f"redundant_{k}": v for k, v in options.items()}
        return {"ksp_type": "preonly"} | options | user

    @property
    def is_large(self) -> bool:
        """Whether one rank would take multigrid."""
        return self._size > _DIRECT_UP_TO[self.space.mesh.topology.dim]

    @property
    def may_be_loose(self) -> bool:
        """Whether fewer iterations would save much, and the user has not said how many to make."""
        is_small = self._size <= _SMALL[self.space.mesh.topology.dim]
        return not (is_small or self.is_direct(Kind.GENERAL) or "ksp_rtol" in self.user_options())

    @property
    def _size(self) -> int:
        return self.space.dofmap.index_map.size_global * self.space.dofmap.index_map_bs

    def _is_copied(self, user: Options) -> bool:
        """PETSc's own factors are serial, and MUMPS adds in the order in which messages arrive."""
        mesh = self.space.mesh
        wanted = self._size <= _SMALL[mesh.topology.dim] or self.repeatable or not has("mumps")
        return mesh.comm.size > 1 and wanted and not _FACTOR_OPTIONS & user.keys()


def has(package: str) -> bool:
    """Say whether PETSc was built with this package."""
    return PETSc.Sys.hasExternalPackage(package)


def _multigrid(kind: Kind) -> dict[str, object]:
    # Gauss-Seidel would smooth a tenth quicker, but on many ranks it can be indefinite.
    return {
        "ksp_type": "cg" if kind is Kind.SYMMETRIC else "gmres",
        "ksp_rtol": 1e-12,
        "ksp_atol": 1e-300,
        "ksp_max_it": 1000,
        "pc_type": "gamg",
        "pc_gamg_threshold": 0.01,
        "pc_gamg_reuse_interpolation": True,
    }


def _factorisation(kind: Kind, by_petsc: bool, ordering: str) -> dict[str, object]:
    options: dict[str, object] = {
        "pc_type": "cholesky" if kind is Kind.SYMMETRIC else "lu",
        # PETSc's threshold is absolute, and would refuse a permeability in SI units.
        "pc_factor_zeropivot": 1e-300,
    }
    if has("mumps") and (kind is Kind.NEEDS_PIVOTING or not by_petsc):
        return options | {
            "pc_factor_mat_solver_type": "mumps",
            "mat_mumps_icntl_7": 5,  # nested dissection by METIS, where MUMPS has it
            # The analysis is reused, so it must not look at the first matrix's values.
            "mat_mumps_icntl_6": 0,
            "mat_mumps_icntl_8": 7 if kind is Kind.NEEDS_PIVOTING else 0,
            "mat_mumps_icntl_12": 1,
            "mat_mumps_icntl_14": 200 if kind is Kind.NEEDS_PIVOTING else 30,
        }
    if kind is Kind.NEEDS_PIVOTING:
        for package, name in (("suitesparse", "umfpack"), ("superlu", "superlu")):
            if has(package):
                return options | {"pc_factor_mat_solver_type": name}
        options["pc_factor_nonzeros_along_diagonal"] = 1e-300
    return options | {"pc_factor_mat_ordering_type": ordering}


def _ordering(dim: int) -> str:
    if dim == 1:
        return "rcm"
    return "metisnd" if has("metis") else "nd"


@contextmanager
def quick_galerkin_products(ranks: int) -> Iterator[None]:
    """On one rank PETSc's default for multigrid's PᵀAP is three times slower, and has no prefix."""
    database = PETSc.Options()
    is_ours = ranks == 1 and not database.hasName("matptap_via")
    if is_ours:
        database["matptap_via"] = "rap"
    try:
        yield
    finally:
        if is_ours:
            del database["matptap_via"]


@contextmanager
def temporary_prefix(options: Options) -> Iterator[str]:
    """A new prefix under which PETSc's database holds these options, until the block ends."""
    prefix = f"rmhmc{next(_serial_numbers)}_"
    database = PETSc.Options(prefix)
    for key, value in options.items():
        database[key] = value
    try:
        yield prefix
    finally:
        for key in options:
            del database[key]
