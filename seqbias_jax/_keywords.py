"""The keywords of `lag_effect`, each declared once.

The flags, a study file's keys, what a result stores, and which calls and estimators take a keyword
are all read from here. Nothing heavy is imported, so `seqbias --help` is instant.
docs/new-estimators.md says how to add one.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import (
    TYPE_CHECKING,
    Annotated,
    Literal,
    NamedTuple,
    Required,
    TypeAlias,
    TypedDict,
    get_args,
)

from seqbias_jax._types import ColumnNames, Correction, Devices, Missing, UserFunctions

if TYPE_CHECKING:
    from seqbias_jax._known import Known

EstimatorName: TypeAlias = Literal["weighted", "efficient", "overlap", "within-panel", "drift"]
Link: TypeAlias = Literal["identity", "log", "logit"]
PropensityLink: TypeAlias = Literal["logit", "log"]

# What a value is, which says how to write it as a flag and in a study file.
Kind: TypeAlias = Literal[
    "column",
    "columns",
    "condition",
    "formula",
    "name",
    "levels",
    "count",
    "number",
    "limits",
    "devices",
    "bytes",
    "python",  # it has no flag
]
Group: TypeAlias = Literal["the question", "the models", "inference and output"]


@dataclass(frozen=True)
class Keyword:
    """How a keyword is given, and where it is honoured. Each default is the cautious one."""

    kind: Kind
    group: Group  # of flags, in `--help`
    help: str
    choices: tuple[str, ...] = ()  # if the flag is to list them, and refuse any other
    # Unless it is for every estimator, one that does not list it in `accepts` refuses it. The
    # message is `refusal`, with the estimator's name for `{}`, or a general one if that is empty.
    for_every_estimator: bool = False
    refusal: str = ""
    # Whether `select_propensity` takes it, because it bears on the propensity model.
    for_selection: bool = False
    # Whether a study that sets it may build one design for many simulated tables. That is safe
    # only if no table's rows can then affect another's fit.
    safe_in_batches: bool = False
    # Whether the test for a shared cause may leave it out of its adjusted fits, and still
    # compare like with like.
    dropped_within_panels: bool = False
    # Whether it is plain data that defines the answer. Only those are in results and study files.
    stored: bool = True


def _of_the_table(
    kind: Kind, help: str, choices: tuple[str, ...] = (), safe_in_batches: bool = True
) -> Keyword:
    """A keyword that is used in finding the jobs and their pairs, before any model is fitted."""
    return Keyword(
        kind,
        "the question",
        help,
        choices,
        for_every_estimator=True,
        for_selection=True,
        safe_in_batches=safe_in_batches,
    )


def _of_the_process(kind: Kind, help: str = "") -> Keyword:
    """A keyword that means something only in this process, and so is not stored."""
    return Keyword(
        kind,
        "inference and output",
        help,
        for_every_estimator=True,
        for_selection=True,
        stored=False,
    )


_OR_KNOWN = '; or "Known(COLUMN)" or "Known(0.5)"'


class Estimand(NamedTuple):
    """What is estimated: one cell of a grid, which takes a list of each."""

    outcome: Annotated[str, Keyword("column", "the question", "the outcome; may be the decision")]
    lag: Annotated[
        int, Keyword("count", "the question", "how many jobs later the outcome is (default: 1)")
    ] = 1
    effect: Annotated[
        str, Keyword("formula", "the models", 'the effect\'s moderators (default: "1")')
    ] = "1"


@dataclass(frozen=True, eq=False, kw_only=True)
class OptionValues:
    """All that the fits of a grid share. `lag_effect` documents the fields.

    A result that was stored before a keyword existed gets its default.
    """

    panel: Annotated[ColumnNames, _of_the_table("columns", "names a job's panel (repeatable)")]
    order: Annotated[
        ColumnNames | None,
        _of_the_table("columns", "orders a panel's jobs (repeatable; default: row order)"),
    ] = None
    decision: Annotated[str, _of_the_table("column", "the yes/no decision")]
    treated: Annotated[
        object, _of_the_table("levels", "the decision's level that counts as 1 (repeatable)")
    ] = None
    untreated: Annotated[
        object,
        _of_the_table("levels", "a level that counts as 0 (repeatable; default: all others)"),
    ] = None
    eligible: Annotated[
        str | None, _of_the_table("condition", "a column or expression: the pairs to use")
    ] = None
    after_decision: Annotated[
        ColumnNames | None,
        _of_the_table("columns", "recorded after a job's decision (repeatable)"),
    ] = None
    cluster: Annotated[
        ColumnNames | None,
        _of_the_table(
            "columns",
            "an independent unit coarser than the panel (repeatable)",
            safe_in_batches=False,
        ),
    ] = None
    missing: Annotated[
        Missing,
        _of_the_table("name", "for pairs that lack a value (default: drop)", get_args(Missing)),
    ] = "drop"
    baseline: Annotated[
        str,
        Keyword(
            "formula",
            "the models",
            'what to adjust for; "1" for nothing',
            for_every_estimator=True,
            safe_in_batches=True,
        ),
    ]
    propensity: Annotated[
        "str | Known | None",
        Keyword(
            "formula",
            "the models",
            "default: the baseline's and effect's terms" + _OR_KNOWN,
            refusal="The {} estimator has no propensity model. Leave out `propensity=`.",
            dropped_within_panels=True,
            safe_in_batches=True,
        ),
    ] = None
    numerator: Annotated[
        "str | Known | None",
        Keyword(
            "formula",
            "the models",
            "default: the effect's terms" + _OR_KNOWN,
            safe_in_batches=True,
            refusal="The {} estimator has no numerator. Leave out `numerator=`.",
            dropped_within_panels=True,
        ),
    ] = None
    estimator: Annotated[
        EstimatorName,
        Keyword(
            "name",
            "the models",
            f"{', '.join(get_args(EstimatorName))} (default: weighted)",
            for_every_estimator=True,
            safe_in_batches=True,  # each estimator says so for itself
        ),
    ] = "weighted"
    variance: Annotated[
        str,
        Keyword(
            "formula",
            "the models",
            "the efficient estimator's log variance",
            refusal="Only the efficient estimator has a variance model. Set `estimator=` to "
            "'efficient', or leave out `variance=`.",
            dropped_within_panels=True,
            safe_in_batches=True,
        ),
    ] = "1"
    link: Annotated[
        Link,
        Keyword(
            "name",
            "the models",
            "differences (default), log ratios or log odds ratios",
            get_args(Link),
            refusal="The {} estimator gives differences only. Change `link=` or `estimator=`.",
            safe_in_batches=True,
            dropped_within_panels=True,  # the pooled fit is then made again without it
        ),
    ] = "identity"
    propensity_link: Annotated[
        PropensityLink,
        Keyword(
            "name",
            "the models",
            "default: logit",
            get_args(PropensityLink),
            refusal="The {} estimator fits no probability. Leave out `propensity_link=`.",
            dropped_within_panels=True,
            for_selection=True,
            safe_in_batches=True,
        ),
    ] = "logit"
    trim: Annotated[
        Sequence[float] | None,
        Keyword(
            "limits",
            "the models",
            "propensities to keep",
            refusal="The {} estimator has no propensity to trim by. Leave out `trim=`.",
            dropped_within_panels=True,
        ),
    ] = None
    window: Annotated[
        int | None,
        Keyword(
            "count",
            "the models",
            "within-panel: jobs compared on each side",
            refusal="The {} estimator has no window. Set `estimator=` to 'within-panel', or leave "
            "out `window=`.",
        ),
    ] = None
    correction: Annotated[
        Correction | None,
        Keyword(
            "name",
            "inference and output",
            "for few independent units",
            get_args(Correction),
            for_every_estimator=True,
        ),
    ] = None
    functions: Annotated[UserFunctions | None, _of_the_process("python")] = None
    devices: Annotated[
        Devices | None, _of_the_process("devices", 'how many devices to use, or "all"')
    ] = None
    device_memory: Annotated[
        float | None, _of_the_process("bytes", "stream data beyond this size")
    ] = None
    distributed: Annotated[bool, _of_the_process("python")] = False


def _declared(record: type) -> dict[str, Keyword]:
    return {name: hint.__metadata__[0] for name, hint in record.__annotations__.items()}


ESTIMAND_KEYWORDS = _declared(Estimand)
OPTION_KEYWORDS = _declared(OptionValues)
REQUIRED_OPTIONS = tuple(name for name in OPTION_KEYWORDS if not hasattr(OptionValues, name))


# A type checker cannot read the records above, so these repeat them for the calls that take
# `**keywords`. tests/test_keywords.py holds them to the records.


class SelectionKeywords(TypedDict, total=False):
    """Those that `select_propensity` takes."""

    panel: Required[ColumnNames]
    order: ColumnNames | None
    decision: Required[str]
    treated: object
    untreated: object
    eligible: str | None
    after_decision: ColumnNames | None
    cluster: ColumnNames | None
    missing: Missing
    propensity_link: PropensityLink
    functions: UserFunctions | None
    devices: Devices | None
    device_memory: float | None
    distributed: bool


class GridKeywords(SelectionKeywords, total=False):
    """All but the estimand's."""

    baseline: Required[str]
    propensity: "str | Known | None"
    numerator: "str | Known | None"
    estimator: EstimatorName
    variance: str
    link: Link
    trim: Sequence[float] | None
    window: int | None
    correction: Correction | None


class FitKeywords(GridKeywords, total=False):
    """All of `lag_effect`'s."""

    outcome: Required[str]
    lag: int
    effect: str
