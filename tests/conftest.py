import os

import pytest

# For xdist's workers and the commands that tests start. Each has a core at most, and need not compile the source again.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)


@pytest.fixture(autouse=True, scope="session")
def warm_cache(tmp_path_factory):
    """One private cache holds the compiled solver for all tests, and for all of xdist's workers."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "machine-code"
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("HMPMAS_CACHE_DIR", str(folder))
        from hmpmas.solver.engine import library

        library()
        yield folder


@pytest.fixture
def only_nearby(monkeypatch):
    """The search from afar would add seconds to each result that `verify` passes."""
    from hmpmas.verification import Check, afar

    for search in ("from_afar", "by_evolution"):
        monkeypatch.setattr(f"hmpmas.verification.{search}", lambda *arguments: Check(afar.NAME, None, 0.0))
