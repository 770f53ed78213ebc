"""Habits from R and pandas, and how each is written here."""

import re

from seqbias_jax.formulas._syntax import blank_quotes

_PANEL_MEAN = (
    "center(x) for x less its mean, or past_mean(x) for the mean of a panel's earlier jobs"
)
_AS_THEY_ARE = "the column as it is: text that holds numbers or times is read as such"

# Functions, methods and attributes, by the last part of their name.
_SPELLINGS = {
    "factor as.factor ordered as.character Categorical get_dummies": "C(x)",
    "relevel": "C(x, Treatment('level'))",
    "ns rcs s": "cr(x, df=3, constraints='center') for a natural spline",
    "ifelse if_else case_when where": "np.where(x > 0, 1, 0)",
    "shift lag": "past(x) or past(x, i) for an earlier job, and future(x) for a later one",
    "lead": "future(x) or future(x, i)",
    "diff": "I(x - past(x))",
    "isin c": "x in [1, 2]",
    "between": "I(1 <= x <= 5)",
    "cut qcut digitize": "I(x > 40) + I(x > 65), with a comparison for each edge of a band",
    "mean average nanmean cummean expanding": _PANEL_MEAN,
    "std sd zscore": "scale(x)",
    "row_number cumcount seq_along": "position() within a panel, or row() or row(id) in the table",
    "is.na isna isnull isnan": "isna(x)",
    "notna notnull complete.cases": "I(not isna(x))",
    "fillna coalesce replace_na nan_to_num": "fillna(x, 0)",
    "pmax max": "np.maximum(x, 0)",
    "pmin min": "np.minimum(x, 0)",
    "clip": "np.clip(x, 0, 1)",
    "round": "np.round(x, 1)",
    "floor": "np.floor(x)",
    "ceil ceiling": "np.ceil(x)",
    "abs": "abs(x)",
    "ln": "log(x)",
    "pow": "I(x**2)",
    "interaction": "a:b",
    "as.numeric as.integer to_numeric to_datetime as.POSIXct ymd_hms int float": _AS_THEY_ARE,
    "astype": f"C(x) for categories, and otherwise {_AS_THEY_ARE}",
    "date as.Date as_date normalize floor_date": "date(t)",
    "hour": "hour(t)",
    "weekday weekdays wday dayofweek day_of_week day_name": "weekday(t), in which Monday is 0",
    "month": "month(t)",
    "year": "year(t)",
    "total_seconds seconds difftime": "seconds(end - start), or minutes() or hours()",
    "days": "days(end - start)",
    "Timedelta": "a comparison in a unit, such as minutes(end - start) < 30",
    "Timestamp": "a date as quoted text, as in t >= '2024-01-31'",
}
_OURS = {name: ours for names, ours in _SPELLINGS.items() for name in names.split()}
# R's constants, which read as names of columns.
_WORDS = {"TRUE": "True", "FALSE": "False"} | dict.fromkeys(("NA", "NaN", "nan"), "isna(x)")
# What Python cannot parse, or what is no call by name.
_NOTATION = {
    r"%in%": "x in [1, 2]",
    r"!(?!=)": "'not' for '!'",
    r"\w\$\w|\w\[\s*`": "the column's name alone, without its table's",
    r"\bis (?:not )?None|[=!]= *None|np\.nan": "isna(x)",
    r"\bif\b.*\belse\b": "np.where(x > 0, 1, 0)",
}


def for_name(name: str, called: bool) -> str:
    """A sentence, with a leading space, on how a function or an attribute is written, or ""."""
    last = re.split(r"\.|::", name)[-1]
    if called or last != name:
        return _sentence(_OURS.get(name) or _OURS.get(last))
    return _sentence(_WORDS.get(name))


def for_text(text: str) -> str:
    """The same, for the first habit in a text that was refused as a whole."""
    bare = blank_quotes(text)
    for pattern, ours in _NOTATION.items():
        if re.search(pattern, bare):
            return _sentence(ours)
    for qualified_name in re.findall(r"([\w:]*\.[\w.]+|\w+::\w+)", bare):
        if sentence := for_name(qualified_name, called=True):
            return sentence
    return ""


def _sentence(ours: str | None) -> str:
    return f" Write {ours}." if ours else ""
