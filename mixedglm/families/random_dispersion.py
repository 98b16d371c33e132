"""A family whose dispersion has random effects, so that its whole density belongs to the kernel."""

from collections.abc import Iterator

from mixedglm.families.base import Jet, Response, Variant
from mixedglm.families.predictors import Predictors
from mixedglm.families.smooth import stages, variables


class RandomDispersion(Variant):
    def kernel(self, response: Response, eta: Predictors) -> Iterator[Jet]:
        return stages(self.log_density(response, *variables(self.predictors, eta)), self.predictors, "md")
