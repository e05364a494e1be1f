"""The phases that a market takes from each device, and what to say of any other."""

from collections.abc import Sequence

from dlmp.common.channel_names import squeezed
from dlmp.config import Config
from dlmp.grid.nodes import phase_named

PER_PHASE = "to price each phase, give [market] per_phase = true"
NEUTRAL = "n"
_WHOLE = ("total", "pos", "positive", "posseq", "positivesequence")


def device_phases(config: Config) -> dict[str, list[str]]:
    """Each device's phases. In a balanced market it has one, which is empty."""
    phases: dict[str, list[str]] = {}
    for meter in config.meters:
        phases.setdefault(meter.device, []).append(meter.phase)
    return phases


def stated_phase(text: str) -> str | None:
    """The phase that a cell or a field names: empty for the whole, and None if unknown."""
    plain = squeezed(text).removeprefix("phase").removeprefix("ph")
    if plain in _WHOLE or text.strip() in ("", "+"):
        return ""
    if plain in (NEUTRAL, "neutral"):
        return NEUTRAL
    plain = plain.removesuffix(NEUTRAL)
    # A minus is the negative sequence, and no total.
    return phase_named(plain) if plain.strip("l") and not text.startswith("-") else None


def wrong_phase(phase: str, configured: Sequence[str]) -> str:
    """Why a device's frames of this phase are not used, or nothing if they are."""
    if phase in configured:
        return ""
    if not phase:
        return (
            "its frames have no phase, and the market is priced by phase: give each a `phase` "
            f"of {', '.join(configured)}"
        )
    if not any(configured):
        return (
            f"its frames are of phase {phase}, and the market is balanced: give their positive "
            f"sequence, or, {PER_PHASE}"
        )
    return (
        f'phase {phase} is not used, since its bus or line has phases = "{"".join(configured)}": '
        "add it there, or leave it out of the frames"
    )
