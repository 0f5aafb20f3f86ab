import pytest
from hypothesis import settings

import rmhmc_fenics  # noqa: F401  (loads MPI before PETSc)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def rod():
    from paper_multi_parameter import make_posterior

    return make_posterior()


@pytest.fixture(scope="session")
def small_rod():
    from paper_multi_parameter import make_posterior

    return make_posterior(16)
