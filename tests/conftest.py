import pytest


@pytest.fixture(scope="module")
def seldom_scans():
    """For a feeder that never switches. The search for that is a third of a period's work."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("dlmp.engine.pipeline.SCAN_NS", 300 * 10**9)
        yield
