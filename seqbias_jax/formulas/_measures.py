"""What each part of an expression measures, which settles how times and literals are read."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from seqbias_jax.formulas._elementwise import COMPARISONS
from seqbias_jax.formulas._job_values import JobValues
from seqbias_jax.formulas._nodes import Constant, Node, constant, unshift, walk
from seqbias_jax.formulas._refusals import Misuse
from seqbias_jax.formulas._time_warnings import (
    WarningAtJobs,
    added_to_literal,
    beside_column,
    compared_with_literal,
    in_other_units,
    negative_spans,
    shifted_warnings,
)
from seqbias_jax.jobs import (
    CALENDAR,
    CATEGORY,
    DAY,
    DURATION,
    NUMBER,
    SECONDS_IN,
    TIME,
    Measure,
    ask_for_format,
    read_duration,
)

_ISO = re.compile(r"\d{4}-\d\d(-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)? ?(Z|[+-]\d\d(:?\d\d)?)?)?)?")
# Operations that read a column of dates as times, where others would take it for categories.
_NEED_TIMES = (*CALENDAR, "add", "subtract", "less", "less_equal", "greater", "greater_equal")
# Operations whose result is in the unit of their operands.
_KEEP_UNIT = (
    "add subtract negative positive abs absolute mod maximum minimum clip where fillna round"
)
_IN_ONE_UNIT = ("add", "subtract", "maximum", "minimum", "clip", "where", "fillna")
# A duration inside one of these needs no warning of negative values: the user has handled them.
_HANDLES_NEGATIVES = ("mod", "abs", "absolute", "maximum", "clip", "where")
_ON_WALL_CLOCK = replace(TIME, on_wall_clock=True)


class Measured(NamedTuple):
    """A node to compute, and what its values measure."""

    node: Node
    measure: Measure


class _Moment(NamedTuple):
    """A constant that is compared with a time or a duration."""

    seconds: float
    by_wall_clock: bool


class Interpreter:
    """Rewrites bound nodes so that they mean what a user expects, and gathers `warnings`."""

    def __init__(self, values: JobValues) -> None:
        self._values = values
        self._jobs = values.jobs
        self.warnings: list[str] = []

    def read(self, node: Node, within: str = "") -> Measured:
        """The node to compute, and its measure. `within` names the operation that takes it."""
        if node.kind == "column":
            return self._column(node, within)
        taken_by = ""
        if node.kind == "operation":
            taken_by = node.name
        elif node.kind == "shift":
            taken_by = within
        if node.kind == "operation" and (two_parts := node.option("format")):
            node = node._replace(inputs=(_in_format(node.inputs[0], two_parts),))
        earlier = len(self.warnings)
        children = [self.read(child, taken_by) for child in node.inputs]
        self.warnings[earlier:] = self._inherited_warnings(node, self.warnings[earlier:])
        node = node._replace(inputs=tuple(child.node for child in children))
        measures = [child.measure for child in children]
        if node.kind == "shift":
            return Measured(node, measures[0])
        if node.name == "past_mean" and measures[0].unit:
            return Measured(node, replace(measures[0], precision=""))
        if node.kind == "factor":
            core = unshift(node.inputs[0]).core
            if core.kind == "operation" and core.name == "date":
                node = _with(node, dates=True)
            return Measured(node, CATEGORY)
        if (node.kind, node.name) == ("summary", "streak") and measures[0].codes_collide:
            node = _between_codes(node, measures)
        if node.kind != "operation":
            return Measured(node, NUMBER)
        if node.name in CALENDAR:
            return self._calendar(node, measures[0])
        if node.name in SECONDS_IN:
            return Measured(self._in_unit(node, measures[0]), Measure(unit=node.name))
        node, measures = self._on_one_clock(node, measures)
        if node.name in COMPARISONS:
            return Measured(self._comparison(node, measures), NUMBER)
        return self._arithmetic(node, measures)

    def _inherited_warnings(self, node: Node, warnings: list[str]) -> list[str]:
        """The warnings about a node's inputs that still apply to the node."""
        if node.kind == "shift":
            return shifted_warnings(warnings, node.option("offset"), self._jobs)
        if node.kind == "function" or node.name in _HANDLES_NEGATIVES:
            return [warning for warning in warnings if not isinstance(warning, WarningAtJobs)]
        # A summary or a transform spreads a faulty value to other jobs.
        return list(map(str, warnings)) if node.kind in ("summary", "transform") else warnings

    def _column(self, node: Node, within: str) -> Measured:
        if node.option("categorical"):
            return Measured(node, CATEGORY)
        if self._jobs.measure(node.name).holds_dates and within in _NEED_TIMES:
            node = _with(node, times=True)
        measure = self._jobs.measure(node.name, **dict(node.options))
        if self._jobs.table.definition(node.name) is None:  # an expression gives its own warnings
            self.warnings += measure.warnings
            if measure.kind == "duration":
                name = self._name(node)
                self._check_negatives(node, f"The duration {name}", name)
        return Measured(node, measure)

    def _calendar(self, node: Node, measure: Measure) -> Measured:
        if measure.kind != "time" and not (node.name == "hour" and measure.is_temporal):
            raise Misuse(
                f"gives {node.name}() {_described(measure)}, where it needs dates. Give it a "
                "column of times, or of text such as 2024-01-31 08:00. For the day of a number of "
                f"seconds since 1970, write t // {DAY}."
            )
        node = node._replace(inputs=(self._by_wall_clock(node.inputs[0]),))
        if node.name != "date":
            return Measured(node, NUMBER)
        return Measured(node, _ON_WALL_CLOCK if measure.zone or measure.on_wall_clock else TIME)

    def _in_unit(self, node: Node, measure: Measure) -> Node:
        if measure.kind not in ("duration", "clock"):
            advice = "To change their unit, divide them"
            if measure.kind == "time":
                advice = f"Subtract another time, as in {node.name}(end - start)"
            raise Misuse(
                f"gives {node.name}() {_described(measure)}, where it needs a duration. {advice}."
            )
        if node.option("format") is None:
            self.warnings += format_warnings(self._name(node.inputs[0]), measure)
        elif not measure.two_part:
            raise Misuse(f"gives {node.name}() a format, which only text such as 12:30 needs.")
        return node

    def _comparison(self, node: Node, measures: list[Measure]) -> Node:
        constants = [x.option("value") for x in node.inputs if x.kind == "constant"]
        constants += node.option("among", ())
        self._check_merged_decision(node, measures, constants)
        if not constants:
            self._check_zones(node, measures)
            self._check_units(node.inputs, measures)
        if node.name in ("equal", "not_equal", "isin") and any(x.codes_collide for x in measures):
            return _between_codes(node, measures)
        if not constants:
            return node
        constant_first = node.inputs[0].kind == "constant"
        place = -1 if constant_first else 0  # not 1, since "isin" has only one input
        operand = node.inputs[place]
        measure = measures[place]
        if measure.precision:
            return _with(node, precision=measure.precision)
        if not measure.is_temporal:
            return node
        # A duration of 0 is the same in every unit.
        bare = [x for x in constants if not isinstance(x, str) and (x or measure.kind == "time")]
        if bare:
            self.warnings.append(compared_with_literal(measure, bare[0]))
        moments = [_moment(x, measure) for x in constants]
        if len({moment.by_wall_clock for moment in moments}) > 1:
            raise Misuse("lists times with and without an offset from UTC. Write them alike.")
        if moments[0].by_wall_clock:
            operand = self._by_wall_clock(operand)
        if node.name == "isin":
            among = tuple(moment.seconds for moment in moments)
            return _with(node._replace(inputs=(operand,)), among=among)
        seconds = constant(moments[0].seconds)
        return node._replace(inputs=(seconds, operand) if constant_first else (operand, seconds))

    def _arithmetic(self, node: Node, measures: list[Measure]) -> Measured:
        operands = list(zip(node.inputs, measures, strict=True))
        if node.name == "where":
            del operands[0]  # the test has no part in the result's measure
        varying = [measure for child, measure in operands if child.kind != "constant"]
        kinds = [measure.kind for measure in varying]
        if node.name == "subtract" and kinds in (["time", "time"], ["clock", "clock"]):
            node = _with(node, elapsed=True)
            self._check_zones(node, measures)
            end, start = map(self._name, node.inputs)
            subject, written = f"The time from {start} to {end}", f"({end} - {start})"
            self._check_negatives(node, subject, written, of_clocks=kinds[0] == "clock")
            return Measured(node, DURATION)
        if node.name in _IN_ONE_UNIT:
            self._check_units(*zip(*operands, strict=True))
        return Measured(node, _measure_of_result(node.name, varying))

    def _on_one_clock(self, node: Node, measures: list[Measure]) -> tuple[Node, list[Measure]]:
        """date() gives local time, so a zoned time that is combined with it is made local too."""
        if not any(measure.on_wall_clock for measure in measures):
            return node, measures
        both = list(zip(node.inputs, measures, strict=True))
        inputs = tuple(self._by_wall_clock(x) if measure.zone else x for x, measure in both)
        return node._replace(inputs=inputs), [_ON_WALL_CLOCK if x.zone else x for x in measures]

    def _by_wall_clock(self, node: Node) -> Node:
        """The same node, with its times as their zone's clocks show them, and not in UTC."""
        if node.kind == "column":
            zoned = self._jobs.measure(node.name, **dict(node.options)).zone
            return _with(node, wall_clock=True) if zoned else node
        if node.option("elapsed") or node.name in COMPARISONS:
            return node
        return node._replace(inputs=tuple(map(self._by_wall_clock, node.inputs)))

    def _check_zones(self, node: Node, measures: list[Measure]) -> None:
        if {(x.kind, x.zone is None) for x in measures} == {("time", True), ("time", False)}:
            self.warnings.append(
                f"Of the times {self._name(node.inputs[0])} and {self._name(node.inputs[1])}, only "
                "one has a time zone, so the other was taken to be in UTC. Give both a zone, or "
                "compare the date() and hour() of each."
            )

    def _check_negatives(
        self, node: Node, subject: str, written: str, of_clocks: bool = False
    ) -> None:
        if self._jobs.decision is not None:  # without a decision, there are no pairs to affect
            seconds = np.asarray(self._values.compute(node).values)
            self.warnings += negative_spans(seconds, self._jobs, subject, written, of_clocks)

    def _check_units(self, operands: Sequence[Node], measures: Sequence[Measure]) -> None:
        """Warn if operands that must be in one unit may not be."""
        self.warnings += in_other_units(list(measures))
        if not any(measure.is_temporal for measure in measures):
            return
        for operand, measure in zip(operands, measures, strict=True):
            if operand.kind == "constant" and not isinstance(operand.option("value"), str):
                self.warnings += added_to_literal(operand.option("value"))
            elif any(part.kind == "column" for part in walk(operand)):
                self.warnings += beside_column(operand, measure, self._name(operand))

    def _check_merged_decision(
        self, node: Node, measures: list[Measure], constants: list[Constant]
    ) -> None:
        merged = [x for x, measure in zip(node.inputs, measures, strict=True) if measure.merged]
        amounts = [x for x in constants if not isinstance(x, str)]
        if len(merged) > 1 or (merged and any(not 0 <= x <= 1 for x in amounts)):
            name = self._name(merged[0])
            self.warnings.append(
                f"{name} is the decision, so a comparison sees 1 for treated and 0 otherwise, and "
                "not the column's own values. To compare those, leave out `treated=` and "
                f'`untreated=`, and write `decision=` as "{name} in [...]".'
            )

    def _name(self, node: Node) -> str:
        """The first column that a node reads, for a message."""
        while node.kind != "column" and node.inputs:
            node = next((x for x in node.inputs if x.kind != "constant"), node.inputs[0])
        return self._jobs.table.written(node.name)


def format_warnings(name: str, measure: Measure) -> list[str]:
    """A warning, if text that is taken for an amount of time may be either h:mm or m:ss."""
    if not measure.two_part or measure.read_as:
        return []
    return [ask_for_format(name, measure.two_part)]


def _in_format(node: Node, two_parts: str) -> Node:
    """The node, with its columns' text of two parts read in that way."""
    if node.kind == "column":
        return _with(node, two_parts=two_parts)
    return node._replace(inputs=tuple(_in_format(x, two_parts) for x in node.inputs))


def _between_codes(node: Node, measures: list[Measure]) -> Node:
    """A test of equality or a streak, on the columns' codes and not the numbers that they spell."""

    def as_codes(operand: Node) -> Node:
        if operand.kind == "shift":
            return operand._replace(inputs=(as_codes(operand.inputs[0]),))
        return _with(operand, categorical=True) if operand.kind == "column" else operand

    both = zip(node.inputs, measures, strict=True)
    if all(
        x.kind == "constant" or (m.codes_collide and unshift(x).core.kind == "column")
        for x, m in both
    ):
        return node._replace(inputs=tuple(map(as_codes, node.inputs)))
    return node


def _measure_of_result(name: str, varying: list[Measure]) -> Measure:
    """What an operation's result measures, given the operands that are not constants."""
    if not varying or name == "isna":
        return NUMBER
    first = varying[0]
    if name == "fillna" and any(measure.kind == "category" for measure in varying):
        return CATEGORY
    units = {measure.unit for measure in varying}
    if name not in _KEEP_UNIT.split() or units == {""}:
        alike = all(measure.precision == first.precision for measure in varying)
        return Measure(precision=first.precision if alike else "")
    if times := [measure for measure in varying if measure.kind == "time"]:
        if name == "mod" or (name == "add" and len(times) > 1):
            return NUMBER
        return next((measure for measure in times if measure.zone), times[0])
    if len(units) > 1:
        return NUMBER
    if name in ("fillna", "where") and len(varying) == 1:
        return first
    if all(measure.is_temporal for measure in varying):
        return DURATION
    return Measure(unit=first.unit)


def _with(node: Node, **options: object) -> Node:
    return node._replace(options=tuple((dict(node.options) | options).items()))


def _moment(written: Constant, measure: Measure) -> _Moment:
    """What a constant stands for, beside values of that measure."""
    if not isinstance(written, str):
        return _Moment(written, by_wall_clock=False)
    text = written.strip()
    if measure.kind != "time":
        if np.isnan(seconds := read_duration(text, measure.read_as)):
            raise Misuse(
                f"compares a duration or a clock time with '{text}'. Write the text as '07:30' or "
                "'07:30:15', or compare in a unit, as in minutes(d) < 30."
            )
        return _Moment(seconds, by_wall_clock=True)
    stamp = None
    if _ISO.fullmatch(text):
        stamp = pd.to_datetime(text, format="ISO8601", errors="coerce")
    if stamp is None or stamp is pd.NaT:
        raise Misuse(
            f"compares a time with '{text}'. Write a date as '2024-01-31' or '2024-01-31 08:00', "
            "and for the time of day use hour(), as in hour(t) >= 7."
        )
    if stamp.tz is not None and measure.zone is None:
        raise Misuse(f"compares times that have no zone with '{text}'. Leave out its offset.")
    return _Moment(stamp.timestamp(), by_wall_clock=stamp.tz is None)


def _described(measure: Measure) -> str:
    return {
        "number": "plain numbers",
        "category": "categories or text",
        "time": "dates",
        "duration": "a duration",
        "clock": "clock times",
    }[measure.kind]
