"""A known unbalanced network as plain data: conductors, and the admittances between them."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from scipy import sparse

from dlmp.common.arrays import Complexes, Integers, Reals

GROUND = -1


@dataclass(frozen=True, eq=False, kw_only=True)
class Conductors:
    """Each point of each live bus that has a voltage of its own. Ground is not among them."""

    bus: tuple[str, ...]
    number: Integers
    """1, 2 and 3 are the phases a, b and c. Any other, such as a neutral, is higher."""
    nominal_kv: Reals
    """Its bus's nominal voltage to neutral."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Elements:
    """Sources, lines, transformers, capacitors and reactors, by their terminals.

    The amperes into the terminals are `admittance @ (their volts - emf)`.
    """

    names: tuple[str, ...]
    """The class and the name, in lower case, as `line.l1` or `vsource.source`."""
    rated_a: Reals
    """(elements,): the rated current of each phase at its first end, or NaN if none is stated."""
    element: Integers
    """(terminals,): whose each is."""
    end: Integers
    """(terminals,): its end or winding, from 0."""
    conductor: Integers
    """(terminals,): what it is connected to, which may be `GROUND`."""
    admittance: sparse.csr_array
    """(terminals, terminals), in siemens, with a block for each element."""
    emf: Complexes
    """(terminals,), in volts: zero but at a source."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Legs:
    """The parts of loads, generators, PV systems and storage, each at constant power."""

    names: tuple[str, ...]
    """(legs,): the class and the name of each one's element, as `load.671`."""
    conductors: Integers
    """(legs, 2): the two of one bus that it lies between. The second may be `GROUND`."""
    load: Complexes
    """(legs,): what it consumes, MW + j MVAr. Generation is negative."""
    rated_kv: Reals
    """(legs,): the rated voltage across it."""


@dataclass(frozen=True, kw_only=True)
class Tap:
    """A transformer's winding whose ratio can be changed."""

    element: str
    end: int
    ratio: float
    step: float
    """The change in ratio from one position to the next. Position 0 is the ratio 1."""
    control: str = ""
    """The name of its regulator, if it has one."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Adjustables:
    """What may stand otherwise in the field than in the file."""

    taps: tuple[Tap, ...] = ()
    switches: tuple[str, ...] = ()
    """The closed lines that are switches."""
    lengths: Mapping[str, float] = field(default_factory=dict)
    """Of the other lines, in the file's own units."""
    spare: Elements | None = None
    """Open lines and idle capacitors between live conductors, as they are once closed."""


@dataclass(frozen=True, eq=False, kw_only=True)
class MultiphaseNetwork:
    """Taps, capacitors and switches stand where the file leaves them once it is solved."""

    conductors: Conductors
    elements: Elements
    legs: Legs
    dead_buses: tuple[str, ...] = ()
    """Buses that are cut off from every source, and so have no price."""
    adjustables: Adjustables = field(default_factory=Adjustables)
