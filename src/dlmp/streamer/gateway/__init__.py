"""The gateway: C37.118 streams in, measurement messages out."""

from dlmp.streamer.gateway.service import Gateway

__all__ = ["Gateway"]
