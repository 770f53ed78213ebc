"""Warnings that a number with no unit has met a time or a duration, and was taken for seconds."""

from seqbias_jax.formulas._nodes import Node, walk
from seqbias_jax.jobs import HOUR, Measure

# Whoever writes one of these has thought about the unit.
_RESCALING = ("multiply", "divide", "floor_divide", "mod", "power")


def compared_with_literal(measure: Measure, number: float) -> str:
    if measure.kind == "time":
        return (
            f"A time is compared with the bare number {number}, which was taken for seconds since "
            "1970. Write a date as quoted text, as in t >= '2024-01-31', or use year(t) or hour(t)."
        )
    return (
        f"A duration or a clock time is compared with the bare number {number}, which was taken "
        f"for seconds. Name the unit, as in seconds(d) < {number} or minutes(d) < {number}."
    )


def added_to_literal(number: float) -> list[str]:
    """Whole hours in seconds, such as 25200, are plainly meant as that."""
    if number % HOUR == 0:
        return []
    return [
        f"A time or a duration is combined with the bare number {number}, which was taken for "
        f"seconds. Show the unit, as in {number} * 60 for minutes or {number} * 1 for seconds."
    ]


def beside_column(node: Node, measure: Measure, name: str) -> list[str]:
    """`node` reads the column `name`, and meets a time or a duration."""
    if measure.kind != "number" or measure.unit == "seconds":
        return []
    if not measure.unit and any(x.kind == "function" or x.name in _RESCALING for x in walk(node)):
        return []
    what = (
        f"a number of {measure.unit} from {name}" if measure.unit else f"the bare numbers in {name}"
    )
    return [
        f"A time or a duration meets {what}, which were taken for seconds. Name the unit of a "
        f"duration, as in minutes(d) > {name}, or give seconds, as in t + 60 * {name}."
    ]


def in_other_units(measures: list[Measure]) -> list[str]:
    """For durations that were each put in a unit, and not in the same one."""
    units = list(dict.fromkeys(x.unit for x in measures if x.unit and not x.is_temporal))
    if len(units) < 2:
        return []
    return [f"A number of {units[0]} meets a number of {units[1]}. Put both in one unit."]
