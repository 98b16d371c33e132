"""The saved document. Its keys are the format; the attributes beside them are ours, and may be renamed freely."""

from collections.abc import Collection
from types import SimpleNamespace
from typing import Any

from scipy import sparse

from mixedglm._columns import SparseColumns
from mixedglm._parameters import Parameter
from mixedglm._types import Array
from mixedglm.covariance.effects import ALL_STRUCTURES
from mixedglm.covariance.effects.base import Effects
from mixedglm.covariance.levels import RelatedLevels
from mixedglm.covariance.residual import CORRELATIONS, VARIANCE_FUNCTIONS
from mixedglm.covariance.residual.base import Blocks
from mixedglm.covariance.residual.variance_functions import Covariate
from mixedglm.engine.linalg.conditioning import Basis
from mixedglm.families import FAMILIES, QUASI
from mixedglm.families.links import LINKS
from mixedglm.fitting.constraints import Constraints
from mixedglm.fitting.fit import Fit
from mixedglm.fitting.kinds import KINDS
from mixedglm.fitting.settings import Settings
from mixedglm.fitting.solving import MonteCarloError
from mixedglm.formula.column_types import ColumnType
from mixedglm.formula.columns import Labels
from mixedglm.formula.design import Design, Part, RandomTerm, Spec
from mixedglm.formula.expression import Expression
from mixedglm.formula.groups import Grouping
from mixedglm.formula.matrix import Factor, Matrix
from mixedglm.formula.names import Module, Ours, Unsaved
from mixedglm.formula.parse import Bar, Side
from mixedglm.formula.related.fields import field_of
from mixedglm.formula.related.relationship import Relationship
from mixedglm.formula.request import Request
from mixedglm.formula.residual_syntax import VarianceTerm
from mixedglm.formula.table import Table
from mixedglm.formula.term_map import Members
from mixedglm.saving.codecs import VALUE, Codec, Many, Named, Pair, Record, UnknownKey
from mixedglm.saving.values import Unsavable


def _compressed_rows(data: Array, indices: Array, indptr: Array, shape: tuple[int, int]) -> sparse.csr_array:
    matrix = sparse.csr_array((data, indices, indptr), shape)
    # SciPy's products trust the positions, which a damaged file may have put anywhere.
    matrix.check_format(full_check=True)
    return matrix


class _Design(Codec):
    """An array, or for a wide factor a small dense matrix and the sparse one that it multiplies."""

    stored = Record(_compressed_rows, data="values", indices="observations", indptr="starts", shape="shape")
    product = Record(SparseColumns, mix="weights", stored=("sparse columns", stored))

    def write(self, value: Any, arrays: list[Array]) -> Any:
        return (self.product if isinstance(value, SparseColumns) else VALUE).write(value, arrays)

    def read(self, saved: Any, arrays: list[Array]) -> Any:
        return (VALUE if "array" in saved else self.product).read(saved, arrays)


class _Loadings(Codec):
    """A dense or a sparse matrix."""

    stored = Record(_compressed_rows, data="values", indices="columns", indptr="starts", shape="shape")

    def write(self, value: Any, arrays: list[Array]) -> Any:
        return (self.stored if sparse.issparse(value) else VALUE).write(value, arrays)

    def read(self, saved: Any, arrays: list[Array]) -> Any:
        return (VALUE if "array" in saved else self.stored).read(saved, arrays)


class _Variable(Codec):
    """A column by its name, or an expression by its text and its Python code."""

    computed = Record(Expression, label="text", code="code")

    def write(self, value: Any, arrays: list[Array]) -> Any:
        return value.label if value.code is None else self.computed.write(value, arrays)

    def read(self, saved: Any, arrays: list[Array]) -> Any:
        return Expression.column(saved) if isinstance(saved, str) else self.computed.read(saved, arrays)


class _Column(Codec):
    """An array, or codes into levels."""

    coded = Record(Labels, codes="codes", levels="levels", declared="levels were declared")

    def write(self, value: Any, arrays: list[Array]) -> Any:
        return (self.coded if isinstance(value, Labels) else VALUE).write(value, arrays)

    def read(self, saved: Any, arrays: list[Array]) -> Any:
        return (self.coded if "codes" in saved else VALUE).read(saved, arrays)


class _Name(Codec):
    """What a name in the formula stands for, where it is no column."""

    def write(self, value: Any, arrays: list[Array]) -> Any:
        if isinstance(value, Ours):
            return "built in"
        if isinstance(value, Module):
            return {"module": value.module_name}
        own = list(arrays)
        try:
            saved = {"constant": VALUE.write(value, own)}
        except Unsavable:
            return "not saved"
        arrays[:] = own
        return saved

    def read(self, saved: Any, arrays: list[Array]) -> Any:
        if isinstance(saved, str):
            return {"built in": Ours(), "not saved": Unsaved()}[saved]
        return Module(saved["module"]) if "module" in saved else VALUE.read(saved["constant"], arrays)


VARIABLE, COLUMN, TEXTS = _Variable(), _Column(), Many(VALUE)
TERM = Many(VARIABLE)
RANDOM_TERM = Record(
    Bar,
    terms=("effects", Many(TERM)),
    group=("group", TERM),
    structure="structure",
    label="group name",
    title="title",
    by=("by", TERM),
    options=("options", Many(Pair(("name", VALUE), ("value", VALUE)))),
    members=("members", TERM),
    member_weights=("weights of the members", TERM),
)
RIGHT_HAND_SIDE = Record(
    Side, terms=("terms", Many(TERM)), bars=("random terms", Many(RANDOM_TERM)), offsets=("offsets", Many(VARIABLE))
)
RELATIONSHIP = Record(
    Relationship,
    _kind="kind",
    _labels="labels",
    _levels=(
        "covariance",
        Record(
            RelatedLevels,
            diagonal="diagonal",
            loadings=("loadings on the nodes", _Loadings()),
            whitener=("root of the nodes' precision", _Loadings()),
            precision=("precision of the nodes", _Loadings()),
            centred=("sets that sum to zero", _Loadings()),
        ),
    ),
)
MODEL = Record(
    Request,
    kind="kind",
    formula="formula",
    responses=("responses", Many(VARIABLE)),
    sides=("predictors", Named(RIGHT_HAND_SIDE)),
    family="family",
    link="link",
    weights=("weights", VARIABLE),
    offset=("offset", VARIABLE),
    exposure=("exposure", VARIABLE),
    correlation=("residual correlation", RANDOM_TERM),
    variance_by=("residual variance by", TERM),
    missing="missing",
    like_mixedlm="labelled as MixedLM",
    categories=("categories", Many(VALUE)),
    cov=("cov", Named(RELATIONSHIP)),
    further_variance_by=("residual variance also by", Many(TERM)),
    variance_functions=(
        "variance functions",
        Many(Record(VarianceTerm, function="function", covariate=("covariate", VARIABLE), by=("by", TERM))),
    ),
)
OPTIONS = Record(
    Settings,
    approx="approx",
    reml="reml",
    nagq="nagq",
    method="method",
    maxiter="maxiter",
    ddf="ddf",
    cov_type="cov_type",
    clusters="clusters",
    solver="solver",
    probes="probes",
    seed="seed",
    cov_prior="cov_prior",
    fe_prior=("fe_prior", Named(VALUE)),
    constraints=(
        "constraints",
        Record(Constraints, values=("fixed", Named(VALUE)), matrix="weights", targets="targets"),
    ),
)

COLUMN_TYPE = Record(
    ColumnType, kind="type", categories="categories", ordered="ordered", zone="time zone", frequency="frequency"
)
CODING = Record(
    Factor,
    expression=("variable", VARIABLE),
    state=("learnt by each call", Named(VALUE)),
    levels="levels",
    fields=("column names", TEXTS),
    contrast="contrasts",
    full_contrast="contrasts span the intercept",
    rowwise="reads no other rows",
    is_boolean="boolean",
)
# For each term, the products that it adds. The codings of their variables are filled in once all is read.
COLUMNS = Record(
    lambda terms: Matrix(terms, {}),
    terms=("by term", Named(Many(Many(Pair(("variable", VALUE), ("by contrasts", VALUE))), list))),
)
FIXED_EFFECTS = Record(
    Part,
    matrix=("columns", COLUMNS),
    basis=("rank", Record(Basis, independent="independent columns", matrix="orthonormaliser", null="null space")),
)
EFFECTS = Record(
    Effects,
    names=("names", TEXTS),
    group="group",
    title="title",
    positions="times",
    spacing="usual lag",
    arm="arm",
    arms=("arms", TEXTS),
    members="levels in the arm",
)
RANDOM_EFFECTS = Record(
    RandomTerm,
    bar=("term", RANDOM_TERM),
    predictor="predictor",
    matrix=("columns", COLUMNS),
    effects=("effects", EFFECTS),
    copies="linear predictors",
)
GROUPING = Record(
    Grouping,
    name="name",
    expressions=("variables", TERM),
    components=("labels", Many(COLUMN, list)),
    squared_weights="mean sum of squared weights",
)
LEARNT = Record(
    dict,
    variables=("columns read", Many(VALUE, list)),
    types=("column types", Named(COLUMN_TYPE)),
    context=("other names", Named(_Name())),
    factors=("variables", Named(CODING)),
    parts=("fixed effects", Named(FIXED_EFFECTS)),
    random=("random effects", Many(RANDOM_EFFECTS, list)),
    groupings=("grouping factors", Named(GROUPING)),
    variance_levels=("residual variance factors", Many(GROUPING, list)),
    blocks=("residual groups", GROUPING),
    arms=("residual arms", Named(GROUPING)),
    response_levels="response levels",
    is_proportion="response is a proportion",
    notes=("notes", Many(VALUE, list)),
)

PARAMETER = Record(Parameter, name="name", kind="kind", lower="lower", upper="upper", closed="may reach a limit")
ESTIMATES = Record(
    dict,
    parameters=("parameters", Many(PARAMETER, list)),
    values="params",
    on_boundary="on a boundary",
    x="optimiser coordinates",
    llf="llf",
    nobs="nobs",
    converged="converged",
    iterations="iterations",
    working_predictor="working predictor",
    monte_carlo_error=("Monte Carlo error", Record(MonteCarloError, llf="of llf", share="in standard errors")),
)

DATA = Record(
    Table,
    columns=("columns", Named(COLUMN)),
    index="row labels",
    source_size="rows given",
    positions="positions among those",
    dropped=("rows dropped", Named(VALUE)),
    types=("column types", Named(COLUMN_TYPE)),
)
RESIDUAL_BLOCKS = Record(
    Blocks,
    codes="level",
    times="time",
    visits=("visits", TEXTS),
    lags=("lags", Many(VALUE)),
    arms="arm",
    arm_names=("arms", TEXTS),
    outcomes="which response",
)
OBSERVATIONS = Record(
    dict,
    y="response",
    trials="trials",
    weights="weights",
    columns=("X", Named(_Design())),
    offsets=("offsets", Named(VALUE)),
    effects=("Z", Named(VALUE, int)),
    codes=("level", Named(VALUE)),
    members=("members", Named(Record(Members, codes="level", weights="weight"))),
    variance_codes=("residual variance level", Many(VALUE, list)),
    blocks=("residual group", RESIDUAL_BLOCKS),
    covariates=("variance covariates", Many(Record(Covariate, values="values", arms="arm"), list)),
    row="row",
    outcome="which response",
)

FIT = Record(
    SimpleNamespace,
    request=("model", MODEL),
    settings=("options", OPTIONS),
    learnt=("learnt from the data", LEARNT),
    estimates=("estimates", ESTIMATES),
    table=("data", DATA),
    observations=("observations", OBSERVATIONS),
)


def write_fit(fit: Fit, arrays: list[Array]) -> dict[str, Any]:
    sections = SimpleNamespace(
        request=fit.request,
        settings=fit.settings,
        learnt=fit.spec,
        estimates=fit,
        table=fit.design.table,
        observations=fit.design,
    )
    return FIT.write(sections, arrays)


def _check_known(request: Request) -> None:
    """A newer release may have more kinds of model, families, links and structures under the same keys."""
    names: list[tuple[str, Collection[str]]] = [
        (request.kind, KINDS),
        (request.family, FAMILIES | QUASI),
        (request.link, LINKS),
        *((bar.structure, ALL_STRUCTURES) for side in request.sides.values() for bar in side.bars),
    ]
    names += [(term.function, VARIANCE_FUNCTIONS) for term in request.variance_functions]
    if request.correlation:
        names.append((request.correlation.structure, CORRELATIONS))
    for name, known in names:
        if name not in known:
            raise UnknownKey(name)


def read_fit(document: dict[str, Any], arrays: list[Array]) -> Fit:
    sections = FIT.read(document, arrays)
    _check_known(sections.request)
    spec = Spec(sections.request, **sections.learnt)
    for predictor, part in spec.parts.items():
        part.matrix.factors = spec.factors
        spec.parts[predictor] = part.placed(spec.request, predictor)
    for term in spec.random:
        term.matrix.factors, term.levels = spec.factors, spec.request.levels_of(term.group)
        if term.bar.is_field:
            term.levels = field_of(term.bar, spec.groupings[term.group])
    fit = Fit(Design(spec, sections.table, **sections.observations), sections.settings, **sections.estimates)
    if len(fit.parameters) != len(fit.values):
        raise ValueError("its parameters do not match")
    return fit
