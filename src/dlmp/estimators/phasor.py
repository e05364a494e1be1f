"""The complex fit."""

import numpy as np

from dlmp.estimators.circuit import Circuit
from dlmp.estimators.model import Estimate, ModelError
from dlmp.estimators.window import Window


class PhasorEstimator:
    def fit(self, window: Window, steps_ns: tuple[int, ...] = ()) -> Estimate:
        count = len(window.buses)
        if len(window) < count + 10:
            raise ModelError(f"too few samples: {len(window)} of {count + 10}")
        source = window.voltage[:, :1]
        drop = np.hstack([window.voltage, window.line_voltage]) - source
        outputs = np.hstack([drop, window.line_current])
        current = window.current[:, 1:]
        x, y = current - current.mean(axis=0), outputs - outputs.mean(axis=0)
        slopes = np.insert(np.linalg.lstsq(x, y, rcond=1e-9)[0].T, 0, 0, axis=1)
        impedance, transfer = slopes[: drop.shape[1]], slopes[drop.shape[1] :]
        rest = drop.mean(axis=0) - impedance @ window.current.mean(axis=0)
        model = Circuit(
            buses=window.buses,
            lines=window.lines,
            no_load=source.mean() + rest,
            impedance=impedance,
            transfer=transfer,
            share=np.zeros_like(rest),
            fixed=np.zeros_like(rest),
        )
        return Estimate(model=model, unmetered=np.zeros(len(window), dtype=complex))
