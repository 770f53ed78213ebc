"""What each part of an expression measures, which settles how times and literals are read."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from seqbias_jax._processes import total
from seqbias_jax.formulas._elementwise import COMPARISONS
from seqbias_jax.formulas._job_values import JobValues
from seqbias_jax.formulas._nodes import Constant, Node, constant, unshift
from seqbias_jax.formulas._refusals import Misuse
from seqbias_jax.jobs import (
    CALENDAR,
    CATEGORY,
    DAY,
    DURATION,
    NUMBER,
    SECONDS_IN,
    TIME,
    Measure,
)

_ISO = re.compile(r"\d{4}-\d\d(-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)? ?(Z|[+-]\d\d(:?\d\d)?)?)?)?")
_CLOCK = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d))?")
# Operations that read a column of dates as times, where others would take it for categories.
_NEED_TIMES = (*CALENDAR, "add", "subtract", "less", "less_equal", "greater", "greater_equal")
# Operations whose result is in the unit of their operands.
_KEEP_UNIT = (
    "add subtract negative positive abs absolute mod maximum minimum clip where fillna round"
)


class Measured(NamedTuple):
    """A node to compute, and what its values measure."""

    node: Node
    measure: Measure


class _Moment(NamedTuple):
    """A constant that is compared with a time or a duration."""

    seconds: float
    by_wall_clock: bool


class Interpreter:
    """Rewrites bound nodes so that they mean what a user expects, and gathers `doubts`."""

    def __init__(self, values: JobValues) -> None:
        self._values = values
        self._jobs = values.jobs
        self.doubts: list[str] = []

    def read(self, node: Node, within: str = "") -> Measured:
        """The node to compute, and its measure. `within` names the operation that takes it."""
        if node.kind == "column":
            return self._column(node, within)
        taken_by = ""
        if node.kind == "operation":
            taken_by = node.name
        elif node.kind == "shift":
            taken_by = within
        children = [self.read(child, taken_by) for child in node.inputs]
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
        if node.kind != "operation":
            return Measured(node, NUMBER)
        if node.name in CALENDAR:
            return self._calendar(node, measures[0])
        if node.name in SECONDS_IN:
            return Measured(self._in_unit(node, measures[0]), Measure(unit=node.name))
        if node.name in COMPARISONS:
            return Measured(self._comparison(node, measures), NUMBER)
        return self._arithmetic(node, measures, within)

    def _column(self, node: Node, within: str) -> Measured:
        if node.option("categorical"):
            return Measured(node, CATEGORY)
        if self._jobs.measure(node.name).holds_dates and within in _NEED_TIMES:
            node = _with(node, times=True)
        return Measured(node, self._jobs.measure(node.name, **dict(node.options)))

    def _calendar(self, node: Node, measure: Measure) -> Measured:
        if measure.kind != "time" and not (node.name == "hour" and measure.is_temporal):
            raise Misuse(
                f"gives {node.name}() {_described(measure)}, where it needs dates. Give it a "
                "column of times, or of text such as 2024-01-31 08:00. For the day of a number of "
                f"seconds since 1970, write t // {DAY}."
            )
        node = node._replace(inputs=(self._by_wall_clock(node.inputs[0]),))
        return Measured(node, TIME if node.name == "date" else NUMBER)

    def _in_unit(self, node: Node, measure: Measure) -> Node:
        if measure.kind not in ("duration", "clock"):
            advice = "To change their unit, divide them"
            if measure.kind == "time":
                advice = f"Subtract another time, as in {node.name}(end - start)"
            raise Misuse(
                f"gives {node.name}() {_described(measure)}, where it needs a duration. {advice}."
            )
        if node.option("format") is None:
            self.doubts += two_parts(self._name(node.inputs[0]), measure)
        elif not measure.two_part:
            raise Misuse(f"gives {node.name}() a format, which only text such as 12:30 needs.")
        return node

    def _comparison(self, node: Node, measures: list[Measure]) -> Node:
        constants = [x.option("value") for x in node.inputs if x.kind == "constant"]
        constants += node.option("among", ())
        self._doubt_merged(node, measures, constants)
        if not constants:
            self._doubt_zones(node, measures)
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
            self.doubts.append(_bare_number(measure, bare[0]))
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

    def _arithmetic(self, node: Node, measures: list[Measure], within: str) -> Measured:
        operands = list(zip(node.inputs, measures, strict=True))
        if node.name == "where":
            del operands[0]  # the test has no part in the result's measure
        varying = [measure for child, measure in operands if child.kind != "constant"]
        kinds = [measure.kind for measure in varying]
        if node.name == "subtract" and kinds in (["time", "time"], ["clock", "clock"]):
            node = _with(node, elapsed=True)
            self._doubt_zones(node, measures)
            if kinds[0] == "clock" and within != "mod":
                self._doubt_midnight(node)
            return Measured(node, DURATION)
        return Measured(node, _measure_of_result(node.name, varying))

    def _by_wall_clock(self, node: Node) -> Node:
        """The same node, with its times as their zone's clocks show them, and not in UTC."""
        if node.kind == "column":
            zoned = self._jobs.measure(node.name, **dict(node.options)).zone
            return _with(node, wall_clock=True) if zoned else node
        if node.option("elapsed") or node.name in COMPARISONS:
            return node
        return node._replace(inputs=tuple(map(self._by_wall_clock, node.inputs)))

    def _doubt_zones(self, node: Node, measures: list[Measure]) -> None:
        if {(x.kind, x.zone is None) for x in measures} == {("time", True), ("time", False)}:
            self.doubts.append(
                f"Of the times {self._name(node.inputs[0])} and {self._name(node.inputs[1])}, only "
                "one has a time zone, so the other was taken to be in UTC. Give both a zone, or "
                "compare the date() and hour() of each."
            )

    def _doubt_midnight(self, node: Node) -> None:
        spans = np.asarray(self._values.compute(node).values)
        if count := total(np.count_nonzero(spans < -DAY / 2)):
            end, start = map(self._name, node.inputs)
            self.doubts.append(
                f"The time from {start} to {end} is below -12 hours for {count:,} of the jobs, as "
                "when clock times with no date pass midnight. If they do, write the difference as "
                f"({end} - {start}) % {DAY}."
            )

    def _doubt_merged(self, node: Node, measures: list[Measure], constants: list[Constant]) -> None:
        merged = [x for x, measure in zip(node.inputs, measures, strict=True) if measure.merged]
        amounts = [x for x in constants if not isinstance(x, str)]
        if len(merged) > 1 or (merged and any(not 0 <= x <= 1 for x in amounts)):
            name = self._name(merged[0])
            self.doubts.append(
                f"{name} is the decision, so a comparison sees 1 for treated and 0 otherwise, and "
                "not the column's own values. To compare those, leave out `treated=` and "
                f'`untreated=`, and write `decision=` as "{name} in [...]".'
            )

    def _name(self, node: Node) -> str:
        """The first column that a node reads, for a message."""
        while node.kind != "column" and node.inputs:
            node = next((x for x in node.inputs if x.kind != "constant"), node.inputs[0])
        return self._jobs.table.written(node.name)


def two_parts(name: str, measure: Measure) -> list[str]:
    """A warning, if text that is taken for an amount of time may be either h:mm or m:ss."""
    if not measure.two_part:
        return []
    return [
        f"{name} holds text such as '{measure.two_part}', which was read as hours and minutes, but "
        f"may be minutes and seconds. Say which: write minutes({name}, format='h:mm') or "
        f"minutes({name}, format='m:ss')."
    ]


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
        if not (clock := _CLOCK.fullmatch(text)):
            raise Misuse(
                f"compares a duration or a clock time with '{text}'. Write the text as '07:30' or "
                "'07:30:15', or compare in a unit, as in minutes(d) < 30."
            )
        seconds = float(np.array(clock.groups("0"), np.float64) @ [3_600, 60, 1])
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


def _bare_number(measure: Measure, number: float) -> str:
    if measure.kind == "time":
        return (
            f"A time is compared with the bare number {number}, which was taken for seconds since "
            "1970. Write a date as quoted text, as in t >= '2024-01-31', or use year(t) or hour(t)."
        )
    return (
        f"A duration or a clock time is compared with the bare number {number}, which was taken "
        f"for seconds. Name the unit, as in seconds(d) < {number} or minutes(d) < {number}."
    )


def _described(measure: Measure) -> str:
    return {
        "number": "plain numbers",
        "category": "categories or text",
        "time": "dates",
        "duration": "a duration",
        "clock": "clock times",
    }[measure.kind]
