import pytest

import hmpmas.verify
from hmpmas.verify import Check, afar


@pytest.fixture
def only_nearby(monkeypatch):
    """For tests of the other checks: the search from afar would add seconds to each result that passes them."""
    monkeypatch.setattr(hmpmas.verify, "from_afar", lambda *arguments: Check(afar.NAME, None, 0.0))
