"""The baseline: a gradient from DOLFINx and PETSc alone, with their defaults."""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc


def bare_gradient(V, Q, bilinear, load, bcs, reads, data, noise_std):
    """A function that assembles, factors, solves twice and assembles the gradient.

    `bilinear(w, u, v)` and `load(v)` are the forms, and `reads` the matrix of the sensors.
    """
    u, w, adjoint = fem.Function(Q), fem.Function(V), fem.Function(V)
    v, spreads = ufl.TestFunction(V), reads.T.tocsr()
    a, L = fem.form(bilinear(ufl.TrialFunction(V), u, v)), fem.form(load(v))
    derivative = fem.form(ufl.derivative(bilinear(w, u, adjoint), u))
    matrix, right, gradient = petsc.create_matrix(a), fem.Function(V), fem.Function(Q)
    ksp = PETSc.KSP().create(V.mesh.comm)
    ksp.setType("preonly")
    ksp.pc.setType("cholesky")
    ksp.pc.setFactorOrdering("nd")

    def evaluate() -> np.ndarray:
        matrix.zeroEntries()
        petsc.assemble_matrix(matrix, a, bcs)
        matrix.assemble()
        ksp.setOperators(matrix)
        b = right.x.array
        b[:] = 0
        fem.assemble_vector(b, L)
        if bcs:
            fem.apply_lifting(b, [a], [bcs])
        for bc in bcs:
            bc.set(b)
        ksp.solve(right.x.petsc_vec, w.x.petsc_vec)
        b[:] = spreads @ ((data - reads @ w.x.array) / noise_std**2)
        for bc in bcs:
            bc.set(b, alpha=0.0)
        ksp.solve(right.x.petsc_vec, adjoint.x.petsc_vec)
        gradient.x.array[:] = 0
        return fem.assemble_vector(gradient.x.array, derivative)

    return evaluate


def bare_march(V, residual, times, method):
    """A function that assembles and factors once, and takes equal Euler steps from zero."""
    w, v, u = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    form, zero = residual(w, w / (times[1] - times[0]), u, v, 0.0), fem.Function(V)
    left, right = fem.form(ufl.lhs(form)), fem.form(-residual(zero, zero, u, v, 0.0))
    storage = fem.form(ufl.lhs(residual(zero, w / (times[1] - times[0]), u, v, 0.0)))
    matrix, mass = petsc.create_matrix(left), petsc.create_matrix(storage)
    load, (state, work) = fem.Function(V), matrix.createVecs()
    ksp = PETSc.KSP().create(V.mesh.comm)
    ksp.setType("preonly")
    ksp.pc.setType(method)
    ksp.pc.setFactorOrdering("nd")

    def march() -> np.ndarray:
        for target, source in ((matrix, left), (mass, storage)):
            target.zeroEntries()
            petsc.assemble_matrix(target, source)
            target.assemble()
        ksp.setOperators(matrix)
        load.x.array[:] = 0
        fem.assemble_vector(load.x.array, right)
        state.zeroEntries()
        constant = load.x.petsc_vec
        for _ in times[1:]:
            mass.multAdd(state, constant, work)
            ksp.solve(work, state)
        return state.array_r

    return march
