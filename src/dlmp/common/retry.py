"""Exponential backoff for a connection, with each fault logged once."""

import logging


class Retry:
    """The delay doubles from the first of `seconds` to the second. The caller does the waiting."""

    def __init__(
        self, log: logging.Logger, subject: str, seconds: tuple[float, float] = (0.1, 5.0)
    ) -> None:
        self._log, self._subject = log, subject
        self._shortest_seconds, self.longest_seconds = seconds
        self.reset()

    def reset(self) -> None:
        """The connection works: its next fault is logged, and gets the shortest delay."""
        self._delay, self.fault = self._shortest_seconds, ""

    def failed(self, fault: str, *, quiet: bool = False) -> float:
        """Log a fault unless it repeats the last, and return the seconds to wait."""
        if fault != self.fault and not quiet:
            self._log.warning("%s (%s): trying again", self._subject, fault)
        delay, self.fault = self._delay, fault
        self._delay = min(2 * delay, self.longest_seconds)
        return delay
