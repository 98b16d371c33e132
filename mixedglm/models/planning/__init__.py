"""`assume` and `power`, and what they return."""

from mixedglm.models.planning.curve import PowerCurve, power
from mixedglm.models.planning.plan import Plan, assume

__all__ = ["Plan", "PowerCurve", "assume", "power"]
