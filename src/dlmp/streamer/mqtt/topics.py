"""The MQTT topics of one market."""

from dataclasses import dataclass

_ESCAPES = str.maketrans({letter: f"%{ord(letter):02X}" for letter in "%/+#"})


def escape(name: str) -> str:
    """A user's name as one level of a topic, never a wildcard or two levels."""
    return name.translate(_ESCAPES)


def _node(bus: str, phase: str) -> str:
    return f"{escape(bus)}/{escape(phase)}" if phase else escape(bus)


@dataclass(frozen=True)
class Topics:
    market: str

    @property
    def root(self) -> str:
        return f"dlmp/{escape(self.market)}"

    @property
    def status(self) -> str:
        return f"{self.root}/status"

    def pmu(self, device: str) -> str:
        return f"{self.root}/pmu/{escape(device)}"

    def price(self, bus: str, phase: str = "") -> str:
        return f"{self.root}/price/{_node(bus, phase)}"

    def openadr(self, bus: str, phase: str = "") -> str:
        return f"{self.root}/openadr/{_node(bus, phase)}"

    def dispatch(self, participant: str) -> str:
        return f"{self.root}/dispatch/{escape(participant)}"

    def bid(self, participant: str) -> str:
        return f"{self.root}/bid/{escape(participant)}"

    def report(self, participant: str) -> str:
        return f"{self.root}/report/{escape(participant)}"

    def meter(self, name: str) -> str:
        return f"{self.root}/meter/{escape(name)}"

    def reply(self, participant: str) -> str:
        return f"{self.root}/reply/{escape(participant)}"

    def operator(self, kind: str) -> str:
        """The operator's `wholesale`, `forecast` or `reply` topic."""
        return f"{self.root}/operator/{kind}"

    def child_bid(self, child: str) -> str:
        return f"{self.root}/child/bid/{escape(child)}"

    def award(self, child: str) -> str:
        return f"{self.root}/child/award/{escape(child)}"

    def every(self, kind: str) -> str:
        """The filter for all topics of a kind, such as `pmu`, `price` or `dispatch`."""
        return f"{self.root}/{kind}/#"
