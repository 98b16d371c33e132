"""The fits to all responses, and tables with a row for each."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.multitest import multipletests, multitest_alias

from mixedglm._checks import listing, one_of, suggestion
from mixedglm._types import Array
from mixedglm._warnings import InferenceWarning, silenced, warn
from mixedglm.fitting.fit import Fit, estimate
from mixedglm.formula.many_responses import Responses
from mixedglm.inference.covariance.estimates import DeltaCovariance
from mixedglm.inference.hypotheses.stacked import Hypothesis, Tests, no_tests, read_hypothesis
from mixedglm.inference.hypotheses.wald import two_sided
from mixedglm.inference.many.recoding import changes_meaning, recoding_note
from mixedglm.inference.many.stack import Stack
from mixedglm.inference.many.template import Template


@dataclass(eq=False)
class Collection:
    """Each response is in one of the `stacks`, or has one of the `reasons`. These and `notes` are keyed by position."""

    template: Template
    names: pd.Index
    stacks: list[Stack] = field(default_factory=list)
    reasons: dict[int, str] = field(default_factory=dict)
    notes: dict[int, str] = field(default_factory=dict)
    responses: Responses | None = None

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def parameter_names(self) -> list[str]:
        """The shared ones, then any that only a response with missing values has."""
        fits = [self.template.fit, *(stack.like for stack in self.stacks)]
        return list(dict.fromkeys(name for fit in fits for name in fit.names))

    def series(self, of: Callable[[Stack], Any], otherwise: Any, name: str) -> pd.Series:
        values = np.full(len(self), otherwise)
        for stack in self.stacks:
            values[stack.positions] = of(stack)
        return pd.Series(values, self.names, name=name)

    def texts(self, by_position: dict[int, str], name: str) -> pd.Series:
        return pd.Series([by_position.get(at, "") for at in range(len(self))], self.names, name=name)

    def frame(self, of: Callable[[Stack], Array], fixed_only: bool = False) -> pd.DataFrame:
        """`of` gives a column for each of a stack's parameters, or for the leading ones."""
        places = {name: at for at, name in enumerate(self.parameter_names)}
        values, used = np.full((len(self), len(places)), np.nan), set(range(self.template.fit.fixed))
        for stack in self.stacks:
            own = of(stack)
            columns = [places[name] for name in stack.like.names[: own.shape[1]]]
            values[stack.positions[:, None], columns] = own
            used.update(columns)
        table = pd.DataFrame(values, self.names, self.parameter_names, copy=False)
        return table.iloc[:, sorted(used)] if fixed_only else table

    def position(self, name: Any) -> int:
        try:
            at = self.names.get_loc(name)
        except (KeyError, TypeError, pd.errors.InvalidIndexError):
            at = None
        if not isinstance(at, int | np.integer):
            close = suggestion(name, self.names) or f" They are {listing(self.names[:3])}, ..."
            raise KeyError(f"There is no response {name!r}.{close}")
        return int(at)

    def require_responses(self, purpose: str) -> Responses:
        if self.responses is None:
            raise ValueError(f"{purpose} needs the responses, which were not saved with these fits.")
        return self.responses

    def single(self, at: int) -> tuple[Fit, Array]:
        """The ordinary fit of one response, without another search, and its value in each of the user's rows."""
        name = listing(self.names[[at]])
        if at in self.reasons:
            raise ValueError(f"The response {name} could not be fitted. {self.reasons[at]}")
        values = self.require_responses("A single fit").chunk(at, at + 1).dense()[0].copy()
        stack = next(stack for stack in self.stacks if at in stack.positions)
        known = stack.fit(int(np.flatnonzero(stack.positions == at)[0]))
        with silenced(Warning):
            design = self.template.design_for(values, self.template.column_name(self.names[at]))
        fit = replace(known, design=design, settings=self.template.with_clusters(known.settings, design), memo={})
        if design.size != known.nobs:
            is_same = False
        elif fit.is_quasi or fit.request.variance_follows_mean:
            fit = estimate(design, fit.settings)
            is_same = np.allclose(fit.values, known.values, 1e-3, 1e-4)
        else:
            is_same = abs(fit.point.value + fit.llf) <= 1e-5 + 1e-8 * abs(fit.llf) + 10 * fit.point.noise
        if not is_same:
            raise ValueError(f"The response {name} has changed since it was fitted. Call fit_many again.")
        return fit, values

    def hypothesis(self, given: Any, typ: int | str = 3) -> Hypothesis:
        """In the shared design. Any covariance serves to tell whether it can be tested, so none is computed."""
        fit = self.template.fit
        size = sum(parameter.is_coefficient for parameter in fit.parameters)
        memo = {"coefficient_covariance": DeltaCovariance(np.eye(size), np.eye(size))}
        return read_hypothesis(replace(fit, memo=memo), given, typ)

    def test(self, given: Any, typ: int | str = 3) -> Tests:
        hypothesis, names = self.hypothesis(given, typ), self.template.fit.names
        used = hypothesis.contrasts.any(0)
        if not hypothesis.is_term:
            given = pd.DataFrame(hypothesis.contrasts[:, used], columns=np.array(names)[used]), hypothesis.nulls
        found, lacking, recoded = no_tests(len(self)), 0, 0
        for stack in self.stacks:
            try:
                found[:, stack.positions] = stack.test(given, typ)
            except ValueError:
                if stack.like.names == names:
                    raise
                lacking += len(stack)
            else:
                recoded += len(stack) * changes_meaning(self.template.fit, stack.like, hypothesis.contrasts)
        if recoded:
            warn(
                f"Missing values have changed the coding of {recoded:,} of the responses, so their tests may be of "
                "another hypothesis; see `notes`.",
                InferenceWarning,
            )
        if lacking:
            warn(f"{lacking:,} of the responses have lost a parameter of this test, and get NaN.", InferenceWarning)
        return Tests(*found)

    def doubtful(self, given: Any) -> list[int]:
        """The responses with a note, unless it is only of a recoding that leaves this hypothesis as it is."""
        contrasts, shared, notes = self.hypothesis(given).contrasts, self.template.fit, dict(self.notes)
        for stack in self.stacks:
            if (note := recoding_note(shared, stack.like)) and not changes_meaning(shared, stack.like, contrasts):
                for at in stack.positions.tolist():
                    if notes.get(at) == note:
                        del notes[at]
        return list(notes)

    def test_table(self, tests: Tests, adjust: str) -> pd.DataFrame:
        one_of("adjust", adjust, multitest_alias)
        adjusted, known = np.full(len(self), np.nan), ~np.isnan(tests.pvalue)
        if known.any():
            adjusted[known] = multipletests(tests.pvalue[known], method=adjust)[1]
        columns = {name: getattr(tests, name) for name in ("statistic", "num_df", "den_df", "pvalue")}
        return pd.DataFrame(columns | {"padj": adjusted}, self.names)


def statistics(stack: Stack) -> Array:
    """Each coefficient over its standard error."""
    size = sum(parameter.is_coefficient for parameter in stack.like.parameters)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(stack.like.is_given, np.nan, stack.values / stack.errors)[:, :size]


def pvalues(stack: Stack) -> Array:
    statistic, degrees = statistics(stack), stack.degrees()
    others = statistic.shape[1] - degrees.shape[1]
    return two_sided(statistic, np.pad(degrees, ((0, 0), (0, others)), constant_values=np.inf))


def is_singular(stack: Stack) -> Array:
    kinds = (*stack.like.kind.effects.parameter_kinds, "sigma")
    return np.asarray(stack.on_boundary[:, [parameter.kind in kinds for parameter in stack.like.parameters]].any(1))
