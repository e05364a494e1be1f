"""A whole hierarchy's rounds in one process."""

from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from typing import TypeAlias

from dlmp.common.errors import ClearingError, InputError
from dlmp.market.hierarchy.operator import Mail, Message, Operator, Outcome, Rounds, Rules

Carrier: TypeAlias = Callable[[str, str, Message], Message | None]
"""Takes a message from a sender to a receiver, and gives it as it arrives, if it does."""


def clear_together(
    operators: Sequence[Operator], rules: Rules, carry: Carrier | None = None
) -> dict[str, Outcome]:
    """Each operator's outcome. Raises `ClearingError` if any one's network has no solution."""
    running = {operator.name: Rounds(operator, rules).run() for operator in operators}
    boxes: dict[tuple[str, str], deque[Message]] = defaultdict(deque)
    awaited: dict[str, tuple[str, ...]] = {}
    outcomes: dict[str, Outcome] = {}
    while running:
        ready = [n for n in running if all(boxes[sender, n] for sender in awaited.get(n, ()))]
        # Where all wait, a message was lost, and the lowest who waits for a bid gives up first.
        parents = {operator.name: operator.parent for operator in operators}
        stuck = [n for n in reversed(running) if awaited.get(n) != (parents[n],)]
        for name in ready or (stuck or list(running))[:1]:
            came = {s: boxes[s, name].popleft() for s in awaited.get(name, ()) if boxes[s, name]}
            try:
                turn = running[name].send(Mail(came)) if name in awaited else next(running[name])
            except StopIteration as end:
                outcomes[name] = end.value
                del running[name]
                continue
            except ClearingError as error:
                raise ClearingError(f"{name}: {error}") from None
            except InputError as error:
                raise InputError(f"{name}: {error}") from None
            awaited[name] = turn.awaited
            for receiver, message in turn.send.items():
                if arrived := carry(name, receiver, message) if carry else message:
                    boxes[name, receiver].append(arrived)
    return {operator.name: outcomes[operator.name] for operator in operators}
