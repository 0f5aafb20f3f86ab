"""hIPPYlib on the advection problem. in_time.py runs this under a Python that has it.

Its package holds the prior and the solvers, and leaves the time loop to the user. The loop here is
the leanest that legacy DOLFIN allows: one factorisation each way, and no state is kept.
"""

import json
import sys
import time

import dolfin as dl
import hippylib as hp
import numpy as np
from ufl import dot, dx, grad, min_value, sqrt

dl.set_log_active(False)
RANK, OVERSAMPLING = 80, 20


class MisfitHessian:
    def __init__(self, V, wind, problem):
        c, v, h = dl.TrialFunction(V), dl.TestFunction(V), dl.CellDiameter(V.mesh())
        step, diffusivity, cells = problem["step"], problem["diffusivity"], dx(degree=4)
        tau = min_value(h**2 / (2 * diffusivity), h / sqrt(dot(wind, wind) + 1e-30))
        test = v + tau * (v + step * dot(wind, grad(v)))
        flux = dot(wind, grad(c)) * test + diffusivity * dot(grad(c), grad(v))
        self.mass, whole = dl.assemble(c * test * cells), (c * test + step * flux) * cells
        self.solvers = [hp.PETScLUSolver(V.mesh().mpi_comm()) for _ in range(2)]
        for solver, form in zip(self.solvers, (whole, dl.adjoint(whole)), strict=True):
            solver.set_operator(dl.as_backend_type(dl.assemble(form)))
        self.reads = hp.assemblePointwiseObservation(V, np.array(problem["sensors"]))
        self.steps_read, self.variance = problem["steps_read"], 1.0
        self.init_vector, self.mpi_comm = self.mass.init_vector, self.mass.mpi_comm

    def readings(self, start):
        state, load, found = start.copy(), start.copy(), {}
        for number in range(1, self.steps_read[-1] + 1):
            self.mass.mult(state, load)
            self.solvers[0].solve(state, load)
            if number in self.steps_read:
                found[number] = self.reads * state
        return found

    def pull(self, readings, result):
        result.zero()
        work = result.copy()
        for number in range(self.steps_read[-1], 0, -1):
            if number in readings:
                self.reads.transpmult(readings[number], work)
                result.axpy(1 / self.variance, work)
            self.solvers[1].solve(work, result)
            self.mass.transpmult(work, result)

    def mult(self, direction, result):
        self.pull(self.readings(direction), result)


class WithPrior:
    def __init__(self, misfit, prior):
        self.misfit, self.prior, self.init_vector = misfit, prior, misfit.init_vector

    def mult(self, direction, result):
        self.misfit.mult(direction, result)
        work = result.copy()
        self.prior.R.mult(direction, work)
        result.axpy(1.0, work)


class Peer:
    def __init__(self, problem):
        mesh, editor = dl.Mesh(), dl.MeshEditor()
        editor.open(mesh, "triangle", 2, 2)
        editor.init_vertices(len(problem["vertices"]))
        editor.init_cells(len(problem["cells"]))
        for index, vertex in enumerate(problem["vertices"]):
            editor.add_vertex(index, vertex)
        for index, cell in enumerate(problem["cells"]):
            editor.add_cell(index, cell)
        editor.close()
        self.problem, self.V = problem, dl.FunctionSpace(mesh, "P", 1)
        self.wind, truth = dl.Function(dl.VectorFunctionSpace(mesh, "P", 1)), dl.Function(self.V)
        for name, function in (("wind", self.wind), ("truth", truth)):
            order = dl.dof_to_vertex_map(function.function_space())
            function.vector()[:] = np.ravel(problem[name])[order]
        self.data = MisfitHessian(self.V, self.wind, problem).readings(truth.vector())
        self.noise_std = 0.01 * max(values.max() for values in self.data.values())
        for values in self.data.values():
            hp.parRandom.normal_perturb(self.noise_std, values)

    def setup(self, method):
        """Eigenpairs first, and then the MAP point by CG, with them as its preconditioner."""
        began = time.perf_counter()
        prior = hp.BiLaplacianPrior(self.V, 1.0, 8.0, robin_bc=True)
        prior.mean[:] = 0.25
        hessian = MisfitHessian(self.V, self.wind, self.problem)
        hessian.variance = self.noise_std**2
        probes = hp.MultiVector(prior.mean, RANK + OVERSAMPLING)
        hp.parRandom.normal(1.0, probes)
        pairs = getattr(hp, method)(hessian, prior.R, prior.Rsolver, probes, RANK)
        solver, descent, offset = hp.CGSolverSteihaug(), prior.mean.copy(), prior.mean.copy()
        solver.set_operator(WithPrior(hessian, prior))
        solver.set_preconditioner(hp.GaussianLRPosterior(prior, *pairs).Hlr)
        solver.parameters["print_level"], solver.parameters["rel_tolerance"] = -1, 1e-6
        predicted = hessian.readings(prior.mean)
        hessian.pull({n: self.data[n] - values for n, values in predicted.items()}, descent)
        solver.solve(offset, descent)
        seconds = time.perf_counter() - began
        return {"seconds": seconds, "eigenvalues": pairs[0].tolist()}


if __name__ == "__main__":
    peer = Peer(json.loads(sys.stdin.readline()))
    for line in sys.stdin:
        print("ANSWER", json.dumps(peer.setup(*json.loads(line))), flush=True)
