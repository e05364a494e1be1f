"""The taps, switches and capacitors of a solved OpenDSS circuit. Reading them changes it."""

import math
from contextlib import suppress
from typing import Any

from dlmp.files.networks.opendss_circuit import ElementError, IsRated, Solved, add_part, enabled


def copy_adjustables(dss: Any, solved: Solved, is_rated: IsRated) -> None:
    _copy_taps(dss, solved)
    closed = _close_lines(dss, solved) + _close_capacitors(dss)
    if not closed:
        return
    # What is open may never have been sound, and then it is simply not on offer.
    with suppress(dss.DSSException, ElementError):
        dss.Solution.BuildYMatrix(2, True)
        spare = Solved([name.lower() for name in dss.Circuit.YNodeOrder()])
        for name in closed:
            dss.Circuit.SetActiveElement(name)
            amperes = dss.CktElement.NormalAmps()
            add_part(dss, spare, name, amperes if is_rated(name, amperes) else math.nan, ())
        solved.spare = spare


def _copy_taps(dss: Any, solved: Solved) -> None:
    controls, own = {}, dss.RegControls
    for name in enabled(dss, "regcontrol"):
        own.Name(name.partition(".")[2])
        controls[f"transformer.{own.Transformer().lower()}"] = own.TapWinding(), own.Name().lower()
    transformers = dss.Transformers
    more = transformers.First()
    while more:
        name = f"transformer.{transformers.Name().lower()}"
        winding, control = controls.get(name, (2, ""))
        transformers.Wdg(winding)
        step = (transformers.MaxTap() - transformers.MinTap()) / max(transformers.NumTaps(), 1)
        if step > 0:
            solved.taps.append((name, winding - 1, transformers.Tap(), step, control))
        more = transformers.Next()


def _close_lines(dss: Any, solved: Solved) -> list[str]:
    closed, element = [], dss.CktElement
    dss.Circuit.SetActiveClass("line")
    more = dss.ActiveClass.First()
    while more:
        name = element.Name().lower()
        if not element.Enabled():
            element.Enabled(True)
            closed.append(name)
        elif any(_is_open(element, end) for end in (1, 2)):
            element.Close(1, 0)
            element.Close(2, 0)
            closed.append(name)
        more = dss.ActiveClass.Next()
    more = dss.Lines.First()
    while more:
        name = f"line.{dss.Lines.Name().lower()}"
        if not dss.Lines.IsSwitch():
            solved.lengths[name] = dss.Lines.Length()
        elif name not in closed:
            solved.switches.append(name)
        more = dss.Lines.Next()
    return closed


def _is_open(element: Any, end: int) -> bool:
    """On every phase."""
    return element.IsOpen(end, 0) and all(
        element.IsOpen(end, phase + 1) for phase in range(element.NumPhases())
    )


def _close_capacitors(dss: Any) -> list[str]:
    closed, own = [], dss.Capacitors
    dss.Circuit.SetActiveClass("capacitor")
    for name in dss.ActiveClass.AllNames():
        own.Name(name)
        element = dss.CktElement
        if not element.Enabled() or element.IsOpen(1, 0) or not any(own.States()):
            element.Enabled(True)
            own.States([1] * own.NumSteps())
            element.Close(1, 0)
            closed.append(f"capacitor.{name.lower()}")
    return closed
