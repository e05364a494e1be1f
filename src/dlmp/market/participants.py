"""The released path of what is now in `dlmp.grid.participants`."""

from dlmp.grid.participants import CostStep, FlexibleLoad, Generator, Participant, Storage

__all__ = ["CostStep", "FlexibleLoad", "Generator", "Participant", "Storage"]
