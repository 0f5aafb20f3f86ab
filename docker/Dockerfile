# From the repository's root:
#   docker build -f docker/Dockerfile -t rmhmc-fenics .
#   mkdir -p results && docker run --rm --user "$(id -u)" -v "$PWD/results:/results" rmhmc-fenics
FROM dolfinx/dolfinx:v0.11.0

WORKDIR /opt/rmhmc-fenics
COPY pyproject.toml README.md LICENSE ./
COPY rmhmc_fenics rmhmc_fenics
COPY rmhmc_fenics_cli rmhmc_fenics_cli
COPY demos demos

# The image has its own DOLFINx and PETSc, which the extra [binary] would overwrite.
RUN /dolfinx-env/bin/python -m pip install --no-cache-dir ".[demos]" \
    && /dolfinx-env/bin/python -c "import rmhmc_fenics" \
    && chmod -R a+rX . \
    && useradd --uid 10001 --no-create-home sampler \
    && install -d -m 1777 /results

# Caches go where any user can write, so that --user works.
ENV PATH=/dolfinx-env/bin:$PATH HOME=/tmp XDG_CACHE_HOME=/tmp/cache OMP_NUM_THREADS=1
USER 10001
VOLUME /results
CMD ["python", "demos/paper_multi_parameter.py", "--out", "/results/paper_multi_parameter"]
