# From the root of the checkout:
#   docker build -f docker/Dockerfile -t hypercircle .
#   docker run --rm -v "$PWD/results:/hypercircle/results" hypercircle    # the main job
#   docker run --rm hypercircle make test
FROM dolfinx/dolfinx:v0.11.0

# PyVista draws without a display through Mesa's EGL. Ubuntu drops superseded versions of a
# package, so pinning them would break the build.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends libegl1 libegl-mesa0 libgl1 libgl1-mesa-dri make \
    && rm -rf /var/lib/apt/lists/*

# For a base image with Open MPI 4 or 5, which refuses root and more ranks than cores otherwise.
ENV OMPI_ALLOW_RUN_AS_ROOT=1 \
    OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 \
    OMPI_MCA_rmaps_base_oversubscribe=1 \
    PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe

WORKDIR /hypercircle
COPY . .
# DOLFINx and Gmsh come from the image, so the extras `standalone` and `cad` stay out.
RUN python3 -m pip install --no-cache-dir --editable ".[test]"

CMD ["mpirun", "-n", "4", "python3", "-m", "solvers.run", "poisson_rt"]
