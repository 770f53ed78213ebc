"""The conventions for a table's cells that both `files` and `jobs` follow.

Neither of those may import the other. This imports neither NumPy nor pandas, so that importing
`files` stays quick.
"""

import re

# What a spreadsheet shows in a cell whose formula failed.
SPREADSHEET_ERRORS = frozenset(
    {"#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!", "#CALC!", "#ERROR!"}
)
# Missing in any column of a file. 'None' and 'Na' are not here, as they are often real categories.
MISSING = frozenset(
    {"NA", "na", "N/A", "n/a", "N/a", "n.a.", "N.A.", "#N/A", "#NA", "<NA>", "NaN", "nan", "NAN"}
    | {"NaT", "NULL", "null", "Null", "\\N", ".", "?", "-", "--", "–", "—"}
)
# Missing in a file's column of numbers, in any letter case.
MISSING_NUMBER = frozenset({mark.casefold() for mark in MISSING} | {"none", "missing", ""})
# What `astype(str)` leaves of a missing value. In a table, these are never a level or an id.
BLANK = frozenset({"", "nan", "NaN", "<NA>", "NaT"})

_ABSENT = MISSING_NUMBER - {"", "<na>", "nat"} | {error.casefold() for error in SPREADSHEET_ERRORS}

EXACT_IN_FLOAT = 2**53  # from here on, float64 skips some integers, and so may merge two ids

# The keys of `DataFrame.attrs` that `read_table` writes and `jobs.Table` reads.
VALUE_LABELS_KEY = "value_labels"  # by column, the code of each Stata or SPSS value label
FIRST_ROW_KEY = "first_row_in_file"  # the file's number for the first row of data
FIRST_ROWS_KEY = "first_rows_in_files"  # for each file "start first_row name", joined by "\0"


def is_absent(label: str) -> bool:
    """Whether a table's text that is not `BLANK` means missing among numbers, times or yes/no.

    Among other text, it may be a real value.
    """
    return label.casefold() in _ABSENT


def as_code(number: str) -> str:
    """A number's text as an id: 1 and 1.0 are one, but 007 and 7 are two, as are 1.10 and 1.1."""
    return re.sub(r"\.0*$", "", number.lstrip("+").replace("−", "-"))


def fold_name(name: str) -> str:
    """The same text for all names that differ only in letter case or spacing."""
    return " ".join(name.split()).casefold()
