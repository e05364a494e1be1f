"""OpenDSS itself as a reference: its power flow, and central differences of it."""

import numpy as np
import opendssdirect

_CONSTANT = "model=1 vminpu=0.01 vmaxpu=10"


class Reference:
    """A script as it is left once solved, with its loads at constant power."""

    def __init__(self, path):
        opendssdirect.Basic.AllowChangeDir(False)
        self.dss, self._drawn = opendssdirect.NewContext(), {}
        self.dss.Basic.AllowEditor(False)
        self.dss(f'redirect "{path}"')
        self.dss("set maxiterations=100 maxcontroliter=100\nsolve")
        self.dss(
            f"batchedit load..* {_CONSTANT} vlowpu=0.001\n"
            "set controlmode=off tolerance=1e-11 maxiterations=300"
        )
        self.solve()

    def solve(self):
        self.dss.Solution.SolveNoControl()
        pairs = np.reshape(self.dss.Circuit.AllBusVolts(), (-1, 2))
        self._volts = dict(zip(self.dss.Circuit.AllNodeNames(), pairs @ [1, 1j], strict=True))

    def volts(self, bus, phase):
        first, second, *_ = (*(self._volts[f"{bus}.{n}"] for n in _numbers(phase)), 0)
        return first - second

    def unbalance_percent(self, bus):
        self.dss.Circuit.SetActiveBus(bus)
        _, positive, negative = self.dss.Bus.SeqVoltages()
        return 100 * negative / positive

    def amperes(self, element, phase, end=0):
        return abs(self._terminals(element, "Currents", end)[_numbers(phase)[0]])

    def mva(self, element, end=0):
        """Into one end."""
        return sum(self._terminals(element, "Powers", end).values()) / 1e3

    def draw(self, bus, phase, mva):
        """Add to the consumption across a node."""
        name = f"load.added_{bus}_{phase}"
        if name not in self._drawn:
            nodes, kv = ".".join(map(str, _numbers(phase))), abs(self.volts(bus, phase)) / 1e3
            self.dss(f"new {name} bus1={bus}.{nodes} phases=1 kv={kv} {_CONSTANT} vlowpu=0.001")
        total = self._drawn[name] = self._drawn.get(name, 0j) + complex(mva)
        self.dss(f"edit {name} kw={1e3 * total.real!r} kvar={1e3 * total.imag!r}")

    def slope(self, read, bus, phase, mva):
        """Of `read()`, for more load at a node, by central differences of this step."""
        sides = []
        for step in (mva, -2 * mva):
            self.draw(bus, phase, step)
            self.solve()
            sides.append(read())
        self.draw(bus, phase, mva)
        return (sides[0] - sides[1]) / (2 * abs(mva))

    def _terminals(self, element, what, end):
        assert self.dss.Circuit.SetActiveElement(element) >= 0, element
        own = self.dss.CktElement
        values = np.reshape(getattr(own, what)(), (own.NumTerminals(), -1, 2))[end] @ [1, 1j]
        numbers = np.reshape(own.NodeOrder(), (own.NumTerminals(), -1))[end]
        return {n: value for n, value in zip(numbers.tolist(), values, strict=True) if n}


def _numbers(phase):
    return ["abcn".find(letter) + 1 or int(letter) for letter in phase]


def dispatched(reference, clearing, units, period=0):
    """Put a period's setpoints into OpenDSS."""
    by_name = {unit.id: unit for unit in units}
    dispatch = clearing.dispatch
    for name, power in zip(dispatch.participants, dispatch.power[period], strict=True):
        for leg in (unit := by_name[name]).legs:
            reference.draw(unit.bus, leg, -power / len(unit.legs))
    reference.solve()
