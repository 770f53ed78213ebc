"""A fit's diagnostics beside their limits."""

from collections.abc import Iterator
from typing import NamedTuple

from seqbias_jax.inference import RECOMMENDED_CORRECTION
from seqbias_jax.lag import FEWEST_EFFECTIVE_UNITS, FEWEST_EVENTS, LARGE_WEIGHT, LEAST_EFFECTIVE
from seqbias_jax.report._checks import BALANCED
from seqbias_jax.report._document._analysis import Checked
from seqbias_jax.report._labels import Labels

_INFLUENTIAL = 1.0  # standard errors


class Gauge(NamedTuple):
    """One diagnostic, as a column of the report's table."""

    name: str
    limit: str
    value: str
    fault: str  # what is wrong, in words, if it is past its limit


def gauges(checked: Checked, words: Labels) -> Iterator[Gauge]:
    diagnostics, cell = checked.diagnostics, checked.cell
    units, arms = diagnostics.effective_units.min(), diagnostics.arms
    few = units < FEWEST_EFFECTIVE_UNITS and cell.options.correction != RECOMMENDED_CORRECTION
    fault = "it rests on few independent units" if few else ""
    yield Gauge("Effective units", f"at least {FEWEST_EFFECTIVE_UNITS}", f"{units:,.0f}", fault)
    if "events" in arms:
        events = min(arms["events"].min(), (arms["pairs"] - arms["events"]).min())
        fault = "one decision has few events" if events < FEWEST_EVENTS else ""
        yield Gauge("Fewest events", f"at least {FEWEST_EVENTS}", f"{events:,}", fault)
    if cell.has_propensity:
        yield from _of_the_weights(checked, words)
    influence = diagnostics.influence["largest_in_se"].max()
    fault = "one unit has much influence" if influence > _INFLUENTIAL else ""
    yield Gauge("Largest influence", f"at most {_INFLUENTIAL:.0f}", f"{influence:.2f}", fault)


def _of_the_weights(checked: Checked, words: Labels) -> Iterator[Gauge]:
    diagnostics = checked.diagnostics
    weight = diagnostics.weights["max"].max()
    fault = "some weights are extreme" if weight > LARGE_WEIGHT else ""
    yield Gauge("Largest weight", f"at most {LARGE_WEIGHT:.0f}", f"{weight:,.1f}", fault)

    share = diagnostics.effective_sample_size / checked.cell.fit.nobs
    fault = "the weights are very uneven" if share < LEAST_EFFECTIVE else ""
    limit = f"at least {LEAST_EFFECTIVE:.0%}"
    yield Gauge("Effective share of pairs", limit, f"{share:.0%}", fault)

    if len(diagnostics.balance):
        sizes = diagnostics.balance["after"].abs()
        worst = sizes.max()
        fault = f"{words.term(sizes.idxmax())} is still unbalanced" if worst > BALANCED else ""
        yield Gauge("Largest imbalance", f"at most {BALANCED}", f"{worst:.3f}", fault)
