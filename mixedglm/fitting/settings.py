"""How a model is to be fitted."""

from dataclasses import dataclass, field, replace
from typing import Any

from mixedglm._types import Array
from mixedglm.engine.optimize.newton import MAXITER
from mixedglm.fitting.constraints import Constraints

KENWARD_ROGER = ("kenward-roger", "kenward-roger-sas", "kenward-roger-linear")


@dataclass(frozen=True, eq=False)
class Settings:
    """`approx` is "exact", "laplace", "agq" or "pql". `clusters` holds each observation's cluster for a sandwich."""

    approx: str = "exact"
    reml: bool = False
    nagq: int = 1
    method: str = "newton"
    maxiter: int = MAXITER
    ddf: str | None = None
    cov_type: str = "nonrobust"
    clusters: Array | None = None
    # Over partitions: the column or grouping factor that gives the clusters. `clusters` then has each of them once.
    cluster_column: str | None = None
    constraints: Constraints = field(default_factory=Constraints)
    cov_prior: str | None = None
    # The prior standard deviation of each coefficient that has one.
    fe_prior: dict[str, float] = field(default_factory=dict)
    # What the user asked for; the iterative solver's number of probes, or zero where the solver is exact; their seed.
    solver: str = "auto"
    probes: int = 0
    seed: int = 0
    # Whether a weakly determined optimum is checked from other starts.
    restarts: bool = True

    @property
    def has_prior(self) -> bool:
        return self.cov_prior is not None or bool(self.fe_prior)

    @property
    def is_kenward_roger(self) -> bool:
        return self.ddf in KENWARD_ROGER

    @property
    def criterion(self) -> tuple[Any, ...]:
        """All that the log-likelihood depends on."""
        return self.approx, self.reml, self.nagq, self.constraints.key, self.probes, self.seed if self.probes else 0

    def by_ml(self) -> "Settings":
        ddf = "satterthwaite" if self.is_kenward_roger else self.ddf
        return replace(self, reml=False, ddf=ddf, maxiter=max(self.maxiter, MAXITER))
