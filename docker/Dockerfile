# From the repository's root:
#   docker build -f docker/Dockerfile -t rmhmc-fenics .
#   mkdir -p results && docker run --rm --user "$(id -u)" -v "$PWD/results:/results" rmhmc-fenics
ARG BASE=debian:13-slim
FROM ${BASE}

USER root
WORKDIR /opt/rmhmc-fenics
COPY conda-forge.lock ./
COPY tools/install tools/install

# Debian's Python serves only to start the installer. apt would drop the certificates that a base
# has added by hand, such as a proxy's. Python cannot write its byte code later, so it does now.
RUN bundle=/etc/ssl/certs/ca-certificates.crt \
    && { cat $bundle 2>/dev/null || true; } >/tmp/certificates \
    && apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends \
        ca-certificates python3-venv \
    && cat /tmp/certificates >>$bundle \
    && mkdir /opt/conda-forge \
    && bash tools/install/conda_forge.sh /usr/bin/python3 /opt/conda-forge \
    && { /opt/conda-forge/bin/python -m compileall -qq -j 0 -x '/tests?/' /opt/conda-forge/lib/python3.*/ || true; } \
    && chmod -R a+rX /opt/conda-forge \
    && apt-get purge --yes --auto-remove python3-venv \
    && rm -rf /var/lib/apt/lists/* /root/.cache /tmp/certificates

# Caches go to HOME. Where that cannot be written, each library takes a temporary folder.
ENV PATH=/opt/conda-forge/bin:$PATH HOME=/tmp OMP_NUM_THREADS=1 PYTHONNOUSERSITE=1 LANG=C.UTF-8

COPY pyproject.toml README.md LICENSE ./
COPY rmhmc_fenics rmhmc_fenics
COPY rmhmc_fenics_cli rmhmc_fenics_cli
COPY demos demos
RUN pip install --no-cache-dir --no-index --no-deps --no-build-isolation --root-user-action=ignore . \
    && rm -rf build ./*.egg-info rmhmc_fenics rmhmc_fenics_cli \
    && chmod -R a+rX . \
    && useradd --uid 10001 --no-create-home sampler \
    && install -d -m 1777 /results

USER 10001
VOLUME /results
CMD ["python", "/opt/rmhmc-fenics/demos/paper_multi_parameter.py", "--out", "/results/paper_multi_parameter"]
