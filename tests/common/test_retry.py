import logging

from dlmp.common.retry import Retry

LOG = logging.getLogger(__name__)


def test_the_delay_doubles_to_its_limit_and_starts_again_after_a_reset():
    retry = Retry(LOG, "No link", (1, 5))
    assert [retry.failed(fault) for fault in "aabbb"] == [1, 2, 4, 5, 5]
    retry.reset()
    assert retry.failed("b") == 1


def test_a_fault_is_logged_when_it_changes_or_follows_a_reset(caplog):
    retry = Retry(LOG, "No link")
    for fault in "aaba":
        retry.failed(fault)
    retry.reset()
    retry.failed("a")
    retry.failed("c", quiet=True)
    assert caplog.messages == [f"No link ({fault}): trying again" for fault in "abaa"]
