"""How a model is to be fitted."""

from dataclasses import dataclass, replace

from mixedglm._types import Array
from mixedglm.engine.optimize.newton import MAXITER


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

    @property
    def criterion(self) -> tuple[str, bool, int]:
        """All that the log-likelihood depends on."""
        return self.approx, self.reml, self.nagq

    def by_ml(self) -> "Settings":
        ddf = "satterthwaite" if self.ddf == "kenward-roger" else self.ddf
        return replace(self, reml=False, ddf=ddf, maxiter=max(self.maxiter, MAXITER))
