"""What the frames showed of the devices at a clearing, besides the samples."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Self

from dlmp.config import Config
from dlmp.streamer.align import Aligner
from dlmp.streamer.align.clock import NEVER
from dlmp.streamer.align.supply import Outage


@dataclass(frozen=True, kw_only=True)
class DeviceStatus:
    """By the name of each device, or of each of its phases."""

    unfit: Mapping[str, str]
    """Why each must not be priced."""
    off_nominal: tuple[str, ...]
    """Those that are unfit for their voltage's size."""
    live_ns: Mapping[str, int]
    """The last frame with a voltage."""
    outages: tuple[Outage, ...]

    @classmethod
    def of(cls, aligner: Aligner, config: Config, at_ns: int) -> Self:
        names = [meter.name for meter in config.meters]
        return cls(
            unfit=aligner.faults(at_ns),
            off_nominal=tuple(names[k] for k in aligner.off_nominal()),
            live_ns=dict(zip(names, aligner.supply.live_ns.tolist(), strict=True)),
            outages=aligner.supply.outages,
        )

    @classmethod
    def unheard(cls, config: Config, why: str) -> Self:
        names = [meter.name for meter in config.meters]
        live_ns = dict.fromkeys(names, NEVER)
        return cls(unfit=dict.fromkeys(names, why), off_nominal=(), live_ns=live_ns, outages=())

    def overlaid(self, other: Self, names: Collection[str]) -> Self:
        """This status, but the other's for some of its names."""
        pairs = (self, set(self.live_ns) - set(names)), (other, set(names))
        return replace(
            self,
            unfit={n: why for s, own in pairs for n, why in s.unfit.items() if n in own},
            off_nominal=tuple(n for s, own in pairs for n in s.off_nominal if n in own),
            live_ns={n: ns for s, own in pairs for n, ns in s.live_ns.items() if n in own},
            outages=tuple(o for s, own in pairs for o in s.outages if o.device in own),
        )
