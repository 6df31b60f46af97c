# Build from the top of the checkout: docker build -t ldf_fem -f docker/Dockerfile .
# On ARM, Apple silicon included, add: --build-arg BASE=docker.io/dolfinx/dolfinx:v0.11.0
ARG BASE=docker.io/library/debian:trixie-slim
FROM ${BASE}

# The container may run as any user, so caches go where all can write.
ENV PATH=/opt/ldf_fem/.venv/bin:${PATH} HOME=/tmp LANG=C.UTF-8 \
    OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
WORKDIR /results
CMD ["python3", "/opt/ldf_fem/demos/reproduce.py", "/results"]

# The install is editable and sees only these files, so a change to the code doesn't repeat it.
COPY run pyproject.toml setup.py constraints.txt LICENSE docker/install.sh /opt/ldf_fem/
COPY ldf_fem/__init__.py /opt/ldf_fem/ldf_fem/
COPY startup /opt/ldf_fem/startup/
RUN cd /opt/ldf_fem && touch README.md && bash install.sh && rm install.sh && chmod 1777 /results

COPY . /opt/ldf_fem
RUN chmod -R a+rX /opt/ldf_fem/[!.]* && python3 -m compileall -q /opt/ldf_fem/ldf_fem
USER 1000:1000
