"""Covariance between levels. A term's effects have the covariance K ⊗ Σ, with K between levels and Σ within one."""

from mixedglm.covariance.levels.fields import Field, Places
from mixedglm.covariance.levels.independent import IndependentLevels
from mixedglm.covariance.levels.related import RelatedLevels

__all__ = ["Field", "IndependentLevels", "Places", "RelatedLevels"]
