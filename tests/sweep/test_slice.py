"""The first cases of the sweep, which hold every family."""

import pytest

from tests.sweep.runner import FAILURES, run_case, schedule


@pytest.mark.parametrize(("family", "seed"), schedule(18))
def test_the_package_agrees_with_the_oracles(family, seed):
    results = run_case(family, seed)
    failures = [str(result) for result in results if result.outcome in FAILURES]
    assert not failures, "\n".join(failures)
    assert any(result.outcome == "right" and result.check != "build" for result in results)
