"""The MQTT topics of one market."""

from dataclasses import dataclass

_ESCAPES = str.maketrans({letter: f"%{ord(letter):02X}" for letter in "%/+#"})


def escape(name: str) -> str:
    """A user's name as one level of a topic, never a wildcard or two levels."""
    return name.translate(_ESCAPES)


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

    def price(self, bus: str) -> str:
        return f"{self.root}/price/{escape(bus)}"

    def dispatch(self, participant: str) -> str:
        return f"{self.root}/dispatch/{escape(participant)}"

    def every(self, kind: str) -> str:
        """The filter for all `pmu`, `price` or `dispatch` topics."""
        return f"{self.root}/{kind}/#"
