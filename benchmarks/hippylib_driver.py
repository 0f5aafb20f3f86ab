"""hIPPYlib on the subsurface problem. peers.py runs this under a Python that has it.

It reads one command per line, and answers each with a line of JSON.
"""

import json
import sys
import time

import dolfin as dl
import hippylib as hp
import numpy as np
import ufl
from hippylib.mcmc.chain import SampleStruct

dl.set_log_active(False)
RANK, OVERSAMPLING = 100, 20


class Peer:
    def __init__(self, problem):
        self.problem = problem

    def setup(self):
        """From nothing to the MAP point and the Laplace approximation, as its tutorial does."""
        began, problem = time.perf_counter(), self.problem
        mesh = dl.UnitSquareMesh(32, 32)
        V, Q = dl.FunctionSpace(mesh, "P", 2), dl.FunctionSpace(mesh, "P", 1)
        ends = "on_boundary && (near(x[1], 0) || near(x[1], 1))"
        bcs = [
            dl.DirichletBC(V, g, ends) for g in (dl.Expression("x[1]", degree=1), dl.Constant(0))
        ]

        def residual(w, u, v):
            flux = ufl.exp(u) * ufl.inner(ufl.grad(w), ufl.grad(v))
            return (flux - dl.Constant(0) * v) * ufl.dx(degree=4)

        pde = hp.PDEVariationalProblem([V, Q, V], residual, *bcs, is_fwd_linear=True)
        tensor = dl.Constant((10 * np.array(problem["diffusion"])).tolist())
        prior = hp.BiLaplacianPrior(Q, 0.1, problem["reaction"], tensor, robin_bc=True)
        misfit = hp.DiscreteStateObservation(
            hp.assemblePointwiseObservation(V, np.array(problem["points"]))
        )
        misfit.d.set_local(np.array(problem["values"]))
        misfit.d.apply("")
        misfit.noise_variance = problem["noise_std"] ** 2
        self.model = hp.Model(pde, prior, misfit)

        settings = hp.ReducedSpaceNewtonCG_ParameterList()
        settings["print_level"], settings["max_iter"], settings["GN_iter"] = -1, 50, 5
        self.map = hp.ReducedSpaceNewtonCG(self.model, settings).solve(
            [None, prior.mean.copy(), None]
        )
        self.model.setPointForHessianEvaluations(self.map, gauss_newton_approx=False)
        probes = hp.MultiVector(self.map[hp.PARAMETER], RANK + OVERSAMPLING)
        hp.parRandom.normal(1.0, probes)
        hessian = hp.ReducedHessian(self.model, misfit_only=True)
        pairs = hp.doublePassG(hessian, prior.R, prior.Rsolver, probes, RANK, s=1, check=False)
        self.laplace = hp.GaussianLRPosterior(prior, *pairs)
        self.laplace.mean = self.map[hp.PARAMETER]
        self.reads = hp.assemblePointwiseObservation(Q, np.array(problem["probes"]))
        seconds = time.perf_counter() - began
        return {"seconds": seconds, "misfit": self.model.cost(self.map)[2]}

    def gradient(self, repeats):
        began, x = time.perf_counter(), [part.copy() for part in self.map]
        result = self.model.generate_vector(hp.PARAMETER)
        for _ in range(repeats):
            self.model.solveFwd(x[hp.STATE], x)
            self.model.solveAdj(x[hp.ADJOINT], x)
            self.model.evalGradientParameter(x, result, misfit_only=True)
        return {"seconds": (time.perf_counter() - began) / repeats}

    def chain(self, step, draws, restart):
        """gpCN, from the MAP point or from where the last call ended."""
        kernel = hp.gpCNKernel(self.model, self.laplace)
        kernel.parameters["s"] = step
        proposed = SampleStruct(kernel)
        if restart:
            self.current = SampleStruct(kernel)
            self.current.m.axpy(1.0, self.map[hp.PARAMETER])
            kernel.init_sample(self.current)
        began, rows, accepted = time.perf_counter(), [], 0
        for _ in range(draws):
            accepted += kernel.sample(self.current, proposed)
            rows.append((self.reads * self.current.m).get_local().tolist())
        return {"seconds": time.perf_counter() - began, "draws": rows, "accepted": accepted / draws}


if __name__ == "__main__":
    peer = Peer(json.loads(sys.stdin.readline()))
    for line in sys.stdin:
        name, *arguments = json.loads(line)
        print("ANSWER", json.dumps(getattr(peer, name)(*arguments)), flush=True)
