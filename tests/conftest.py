import fcntl

import pytest
from hypothesis import settings

import rmhmc_fenics  # noqa: F401  (loads MPI before PETSc)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

# Every floor, but no long chain and no job of its own.
QUICK = (
    *("fem/", "files/", "posterior/", "prior/", "reports/", "test_bad_input"),
    *("project/test_setup", "project/test_install", "model/test_as_written"),
    *("model/test_derivatives", "model/test_loads", "model/test_time_jumps", "model/test_unknowns"),
    *("samplers/test_integrators", "samplers/test_shear", "runs/test_long_setup"),
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        is_long = any(item.get_closest_marker(name) for name in ("parallel", "slow"))
        if item.nodeid.removeprefix("tests/").startswith(QUICK) and not is_long:
            item.add_marker(pytest.mark.quick)
    items.sort(key=lambda item: item.get_closest_marker("parallel") is not None)


@pytest.fixture(autouse=True)
def one_mpi_job_at_a_time(request, tmp_path_factory):
    """Waiting ranks spin, so MPI jobs run last, and in turn, rather than beside other tests."""
    with (tmp_path_factory.getbasetemp().parent / "mpi.lock").open("w") as lock:
        if request.node.get_closest_marker("parallel"):
            fcntl.flock(lock, fcntl.LOCK_EX)
        yield


@pytest.fixture(scope="session")
def rod():
    from paper_multi_parameter import make_posterior

    return make_posterior()


@pytest.fixture(scope="session")
def small_rod():
    from paper_multi_parameter import make_posterior

    return make_posterior(16)
