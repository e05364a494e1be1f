"""Frames as they arrive in, one row for each sample interval out."""

from dlmp.streamer.align.aligner import Aligner

__all__ = ["Aligner"]
