"""Where a network's nodes, devices and participants are, as the calibration needs them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from dlmp.common.arrays import Complexes, Integers
from dlmp.common.errors import InputError
from dlmp.common.text import listed, quoted, suggestion
from dlmp.estimators.calibrated.feeder import Feeder
from dlmp.grid.multiphase import GROUND
from dlmp.grid.multiphase_model import MultiphaseModel
from dlmp.grid.nodes import PHASES, Node, nodes_of
from dlmp.grid.participants import Participant


@dataclass(frozen=True, eq=False, kw_only=True)
class Sites:
    """A market on a feeder. A balanced feeder has one conductor at each bus, with no phase."""

    feeder: Feeder
    model: MultiphaseModel
    """On `feeder.network`."""
    load: Complexes
    """(nodes,): the file's loads."""
    generation: Complexes
    """(nodes,): what the file's own generators inject."""
    units: Sequence[Participant]
    line_terminals: Mapping[str, Integers]
    """The terminals at each metered line's metered end."""

    @cached_property
    def nodes(self) -> tuple[Node, ...]:
        return nodes_of(self.model)

    @cached_property
    def place(self) -> Mapping[Node, int]:
        return {node: index for index, node in enumerate(self.nodes)}

    @cached_property
    def conductors(self) -> Mapping[str, Mapping[str, int]]:
        """Each bus's conductors, by phase."""
        own, found = self.feeder.network.conductors, dict[str, dict[str, int]]()
        letters = dict(enumerate(PHASES if self.model.phases else [""], 1))
        for index, (bus, number) in enumerate(zip(own.bus, own.number.tolist(), strict=True)):
            if number in letters:
                found.setdefault(bus, {})[letters[number]] = index
        return found

    @cached_property
    def no_load(self) -> Complexes:
        return self.model.nodal.no_load(self.model.emf)

    @cached_property
    def to_ground(self) -> sparse.csr_array:
        """(conductors, nodes): the share of a node's power that is each conductor's own."""
        across = self.model.across
        shares = sparse.csr_array(across.T * self.no_load[:, None] / (across @ self.no_load))
        return sparse.csr_array(shares)

    def require_meter(self, meter: Node) -> None:
        """Raise `InputError` unless it names a bus or a participant, and one of its phases."""
        unit = next((unit for unit in self.units if unit.id == meter.bus), None)
        if unit is None and meter.bus not in self.conductors:
            hint = suggestion(meter.bus, self.conductors, "mend its name")
            raise InputError(f"{quoted(meter.bus)} is no bus and no participant: {hint}")
        if unit is not None and meter.bus in self.conductors:
            raise InputError(f"{meter.bus!r} names a bus and a participant: rename the participant")
        own = sorted(unit.phases if unit else self.conductors[meter.bus])
        if meter.phase not in ("", *(own if self.model.phases else PHASES)):
            raise InputError(
                f"{meter.bus} has no phase {meter.phase}: give each of {listed(own or PHASES)} its "
                "own power to ground, or leave the phase out"
            )

    def terminals(self, conductor: int, among: Integers) -> Integers:
        """Those of some terminals that are connected to a conductor."""
        return np.asarray(among[self.feeder.elements.conductor[among] == conductor])

    @cached_property
    def feeding(self) -> Integers:
        """The terminals that take power from the substation's bus into the feeder."""
        own = self.feeder.elements.conductor
        at_head = np.isin(own, list(self.conductors[self.nodes[0].bus].values())) & (own != GROUND)
        return np.setdiff1d(np.flatnonzero(at_head), self.model.sums[[0]].indices)

    @property
    def phases(self) -> int:
        """How many conductors share the power that a balanced bus would have."""
        return len(PHASES) if self.model.phases else 1
