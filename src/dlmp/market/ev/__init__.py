"""Dynamic tariffs for charging under uncertain driving, after Liu, Wu, Oren and others."""

from dlmp.market.ev.planner import Charging, plan_charging
from dlmp.market.ev.settings import EvSettings

__all__ = ["Charging", "EvSettings", "plan_charging"]
