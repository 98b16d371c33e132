"""Quadrature in the place of Laplace's method, where that has broken down."""

from dataclasses import replace

from mixedglm.fitting.fit import Fit
from mixedglm.fitting.generalized import may_have_several_modes
from mixedglm.formula.design import Spec

# More than usual, since the integrand may have two peaks. By the number of effects in a level.
_NODES = {1: 41, 2: 15, 3: 9}


def recovery_nodes(spec: Spec) -> int | None:
    """None unless Laplace's method can break down for this model and quadrature applies to it."""
    if len(spec.groupings) != 1 or spec.related or not may_have_several_modes(spec.request):
        return None
    return _NODES.get(sum(len(term.effects.names) for term in spec.random))


def has_broken_down(fit: Fit) -> bool:
    """A search that the user's `maxiter` ended says nothing about the method."""
    if not fit.converged and fit.iterations >= fit.settings.maxiter:
        return fit.settings.maxiter > 0 and fit.point.is_spurious
    return fit.point.is_spurious or not fit.converged


def note_recovery(fit: Fit) -> str:
    """Add to the fit's notes why it is by quadrature, and give that note."""
    note = (
        f"Laplace's method broke down over the levels of {fit.spec.random[0].group!r}, so the model was fitted by "
        f"quadrature instead. Pass nagq={fit.settings.nagq} to the fits that you compare it to. A level's effects may "
        "have two modes, so check the fit with more nodes, and read its ranef with care."
    )
    fit.design = replace(fit.design, spec=replace(fit.spec, notes=[*fit.spec.notes, note]))
    return note
