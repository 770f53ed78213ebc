"""Formulaic's stateful transforms: learn once from clean values, then apply to any chunk."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from seqbias_jax.formulas._nodes import Argument, Node
from seqbias_jax.formulas._refusals import MAX_BASIS, MAX_DEGREE, Refusal, Unfit

_BOUNDS = ("lower_bound", "upper_bound")
_CUBIC = ("df", "knots", *_BOUNDS, "constraints", "extrapolation")
# What each takes after its first argument.
PARAMETERS: dict[str, tuple[str, ...]] = {
    "bs": ("df", "knots", "degree", "include_intercept", *_BOUNDS, "extrapolation"),
    "cr": _CUBIC,
    "cs": _CUBIC,
    "cc": _CUBIC,
    "poly": ("degree", "raw"),
    "center": (),
    "scale": ("center", "scale", "ddof"),
    "standardize": ("center", "rescale", "ddof"),
}
_SPLINES = ("bs", "cr", "cs", "cc")
BASES = (*_SPLINES, "poly")
_CHOICES = {
    "extrapolation": ("raise", "clip", "na", "zero", "extend"),
    "constraints": ("center",),
    "include_intercept": (True, False),
    "raw": (True, False),
}


def check_transform_options(name: str, options: dict[str, Argument]) -> dict[str, Argument]:
    """Validate a transform's keywords, and bound the columns that they ask for."""
    checked = {key: _checked_option(name, key, value) for key, value in options.items()}
    sizes_given = len(options.keys() & {"df", "knots"})
    needs_size = name in _SPLINES and name != "bs"
    if sizes_given == 2 or (needs_size and not sizes_given):
        raise Refusal(f"{name}() takes either df or knots, as in {name}(x, df=4).")
    if name == "bs" and _inner_knots(options) < 0:
        raise Refusal("the df of bs() must be at least its degree, plus one with an intercept.")
    return checked


def _checked_option(name: str, key: str, value: Argument) -> Argument:
    """One keyword's value, as its node is to hold it."""
    if key in ("df", "degree"):
        least = 0 if (name, key) == ("bs", "degree") else 1
        most = MAX_BASIS if key == "df" else MAX_DEGREE
        if type(value) is int and least <= value <= most:
            return value
        wanted = f"a whole number from {least} to the limit of {most}"
    elif key == "knots":
        if isinstance(value, tuple) and len(value) <= MAX_BASIS:
            knots = [knot for knot in value if isinstance(knot, int | float)]
            if len(knots) == len(value):
                return tuple(sorted(knots))  # bs() assumes that they are sorted
        wanted = f"a list of numbers, up to the limit of {MAX_BASIS}"
    elif key in _CHOICES:
        if value in _CHOICES[key]:
            return value
        wanted = " or ".join(map(repr, _CHOICES[key]))
    else:
        if isinstance(value, bool):
            if key not in (*_BOUNDS, "ddof"):
                return str(value)  # as text, since True == 1 would make their nodes equal
        elif isinstance(value, int | float):
            return value
        wanted = "a number"
    raise Refusal(f"the {key} of {name}() must be {wanted}.")


@dataclass(frozen=True)
class Transform:
    """A transform with what it learned."""

    name: str
    options: dict[str, Any]  # formulaic's keywords
    state: dict[str, Any]  # what formulaic learned, which its first call writes here
    domain: tuple[float, float]  # outside this, it has no value

    def __call__(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """The columns, by formulaic's names for them; a plain transform has one, named ""."""
        from formulaic.transforms import TRANSFORMS

        transform: Any = TRANSFORMS[self.name]
        with np.errstate(all="ignore"):
            result = transform(values, **self.options, _state=self.state)
        result = getattr(result, "__wrapped__", result)  # from within formulaic's proxy
        if isinstance(result, dict):
            return {str(field): column for field, column in result.items()}
        if result.ndim == 1:
            return {"": result}
        first = 0 if self.options.get("raw") else 1
        return {str(first + index): column for index, column in enumerate(result.T)}

    def outside(self, values: np.ndarray) -> np.ndarray:
        return (values < self.domain[0]) | (values > self.domain[1])

    def fields(self) -> tuple[str, ...]:
        """The names of its columns."""
        return tuple(self(np.clip([0.0], *self.domain)))


def learn(node: Node, values: np.ndarray) -> Transform:
    """Fit a transform to finite values."""
    name = node.name
    flags = {"True": True, "False": False}  # which `_checked_option` made text
    options: dict[str, Any] = {key: flags.get(value, value) for key, value in node.options}
    if not len(values):
        raise Unfit(f"gives {name}() no values: its input is missing for every job.")
    domain = (-np.inf, np.inf)
    if name in _SPLINES:
        values, domain = _prepare_spline(name, options, values)
    orthogonal = name == "poly" and not options.get("raw")
    if orthogonal and len(np.unique(values)) <= options.get("degree", 1):
        raise Unfit("has too few distinct values for that degree. Lower it.")
    transform = Transform(name, options, {}, domain)
    try:
        transform(values)
    except ValueError as error:
        raise Unfit(f"cannot be fitted to these data: {str(error).rstrip('.')}.") from None
    if transform.state.get("scale") == 0:
        raise Unfit("scales a value that never varies. Remove the term.")
    return transform


def learns(node: Node) -> bool:
    """Whether a transform's columns depend on the data that it saw."""
    if node.name in _SPLINES:
        fixed = all(node.option(bound) is not None for bound in _BOUNDS)
        return not fixed or learns_span(node) or node.option("constraints") is not None
    if node.name == "poly":
        return not node.option("raw")
    spread = node.option("scale", node.option("rescale", "True"))
    return "True" in (node.option("center", "True"), spread)


def learns_span(node: Node) -> bool:
    """Whether their span does too, even beside an intercept."""
    if node.name == "bs":
        return _inner_knots(dict(node.options)) > 0
    fixed = all(node.option(key) is not None for key in ("knots", *_BOUNDS))
    return node.name in _SPLINES and not fixed


def _inner_knots(options: dict[str, Any]) -> int:
    """How many knots of `bs` are placed at quantiles."""
    if "df" not in options:
        return 0
    return int(options["df"] - options.get("degree", 3) - options.get("include_intercept", False))


def _prepare_spline(
    name: str, options: dict[str, Any], values: np.ndarray
) -> tuple[np.ndarray, tuple[float, float]]:
    """Settle bounds and knots in `options`, so that learning rarely builds the whole basis.

    Returns the values to learn from, and the domain.
    """
    lower = options.setdefault("lower_bound", float(values.min()))
    upper = options.setdefault("upper_bound", float(values.max()))
    mode = options.get("extrapolation", "raise" if name == "bs" else "extend")
    inside = values[(values >= lower) & (values <= upper)]
    if not lower < upper or not len(inside):
        raise Unfit(f"has no range of values to span between {lower:g} and {upper:g}.")
    if outside := [knot for knot in options.get("knots", ()) if not lower <= knot <= upper]:
        raise Unfit(
            f"has a knot at {outside[0]:g}, outside its range of {lower:g} to {upper:g}. "
            "Move the knot, or give lower_bound and upper_bound."
        )
    strict = mode in ("raise", "na")
    if name == "bs" and "df" in options:
        probabilities = np.linspace(0, 1, _inner_knots(options) + 2)[1:-1]
        options["knots"] = np.quantile(
            values if mode == "extend" else inside, probabilities
        ).tolist()
        del options["df"]
    if "df" not in options and "constraints" not in options:
        values = np.array([lower, upper], np.float64)
    elif strict:
        values = inside
    return values, (lower, upper) if strict else (-np.inf, np.inf)
