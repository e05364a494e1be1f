"""A market with devices of three, two and one phases, and their frames."""

import numpy as np

from tests.support.field import made_frames, market, phasors
from tests.support.pcaps import station_frames

PHASES = {"pmu1": "abc", "pmu2": "bc", "pmu12": "a"}


def by_phase(phases=PHASES, **tables):
    buses = [
        {"id": f"b{k}", "device": name, "nominal_kv": 12.66, "phases": own}
        for k, (name, own) in enumerate(phases.items())
    ]
    return market(market={"name": "m", "per_phase": True}, bus=buses, **tables)


FRAMES = made_frames(devices=tuple(meter.name for meter in by_phase().meters))
FRAMES.values[:, 1] = FRAMES.values[:, 1] / 100 + np.array([0, -120, 120, -120, 120, 0] * 12)


def stream():
    """The frames as one concentrator's, after its configuration."""
    names = np.array(FRAMES.devices)[FRAMES.device]
    stations = {
        name: {
            f"{kind}{phase}".upper(): values[names == f"{name}.{phase}"]
            for phase in phases
            for kind, values in zip("vi", phasors(FRAMES), strict=True)
        }
        for name, phases in PHASES.items()
    }
    return station_frames(stations, np.unique(FRAMES.time_ns))
