import os

import pytest


@pytest.fixture(autouse=True, scope="session")
def private_kernel_cache(tmp_path_factory):
    """Tests neither read nor fill the user's cache of compiled kernels."""
    before = os.environ.get("HMPMAS_CACHE_DIR")
    os.environ["HMPMAS_CACHE_DIR"] = str(tmp_path_factory.mktemp("kernels"))
    yield
    if before is None:
        del os.environ["HMPMAS_CACHE_DIR"]
    else:
        os.environ["HMPMAS_CACHE_DIR"] = before
