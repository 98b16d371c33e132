"""Signs that a column was typed or read wrongly. A column of text comes as codes into its distinct labels."""

import re
import unicodedata

import numpy as np

from mixedglm._checks import listing
from mixedglm._types import Array
from mixedglm._warnings import DataWarning, warn

_NUMBER = re.compile(r"""[\s'=("]*[<>$€£¥]?\s*[-+−–]?[$€£¥]?(\d[\d,.'’\s]*|[.,]\d+)([eE][-+]?\d+)?\s*[-%€$£)"]?\s*""")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    r"\s*([a-z]{3,9},? )?"
    r"(\d{4}([-/.])\d\d?\3\d\d?|\d\d?([-/.])\d\d?\4(\d\d|\d{4})|(19|20)\d\d-(0[1-9]|1[0-2])"
    rf"|\d\d?(st|nd|rd|th|\.)?[- /]?{_MONTH}[- /,]*\d{{2,4}}|{_MONTH} \d\d?(st|nd|rd|th)?,? \d{{4}})"
    r"([T, ]+\d\d?:\d\d.*)?\s*",
    re.IGNORECASE,
)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}((?:[,'’\s]\d{3})+(\.\d+)?|(\.\d{3}){2,}|(?:[.'’\s]\d{3})+,\d+)")
_DECIMAL_COMMA = re.compile(r"[-+−]?\d*,\d+([eE][-+]?\d+)?")
# Words that are hardly ever a level. Among numbers, the others stand for a missing value too.
_NEVER_LEVELS = frozenset({"", "na", "n/a", "n.a", "#n/a", "nan", "<na>", "null", "\\n", "?", "#value!", "#div/0!"})
_MISSING_WORDS = _NEVER_LEVELS | {"none", "missing", "-", "--", "nd", "n.d"}
_TOTALS = frozenset({"total", "totals", "total:", "grand total", "subtotal", "sum", "average", "mean", "overall"})
_PUNCTUATION = str.maketrans("‘’“”‐‑–—−", "''\"\"-----")
_ACCENT = re.compile("(?<=[A-Za-z])[\u0300-\u036f]+")
_PLAUSIBLE_LEVELS = 20
_SAMPLE = 500


def _appearance(text: str) -> str:
    """One spelling for labels that a reader takes for the same."""
    if not text.isascii():
        text = _ACCENT.sub("", unicodedata.normalize("NFKD", text)).translate(_PUNCTUATION)
        text = "".join(character for character in text if unicodedata.category(character) != "Cf")
    return " ".join(text.casefold().split()).rstrip(". ").strip('"')


def _shown(text: str) -> str:
    return repr(text) if text.isascii() else f"{text!r} ({text!a})"


def check_labels(name: str, codes: Array, levels: Array) -> None:
    """Warn of levels that are twins, or that are no levels at all. Every level must occur."""
    if levels.dtype.kind != "O":
        return
    keys = [_appearance(text) for text in levels]
    position = dict(zip(keys, range(len(keys))))
    if len(position) < len(keys):
        at = next(at for at, key in enumerate(keys) if position[key] != at)
        warn(
            f"Column {name!r} has labels that differ only in case, spaces, accents, punctuation or encoding, such as "
            f"{_shown(levels[at])} and {_shown(levels[position[keys[at]]])}. They are taken as different levels.",
            DataWarning,
        )
    # A dash is a level beside a plus sign, and "Na" is sodium.
    words = _NEVER_LEVELS | (set() if any("+" in key for key in keys[:_SAMPLE]) else {"-", "--"})
    if gaps := sorted(levels[position[key]] for key in words & position.keys() if levels[position[key]] != "Na"):
        warn(
            f"Column {name!r} has the label {listing(gaps)}, which looks like a blank or missing value but is taken as "
            "a level. If it is missing, read the file with na_values=; if not, rename it.",
            DataWarning,
        )
    for key in sorted((_TOTALS | {_appearance(name)}) & position.keys()):
        rows = np.flatnonzero(codes == position[key])
        if key in _TOTALS and rows.tolist() == [len(codes) - 1] and len(codes) > len(levels):
            warn(f"Column {name!r} ends with {levels[position[key]]!r}, as in a row of totals. Drop it.", DataWarning)
        elif levels[position[key]] == name and len(name) > 1 and len(rows) < 0.25 * len(codes) / len(levels):
            warn(f"Column {name!r} holds its own name, as in a repeated header row. Drop that row.", DataWarning)


def check_total(name: str, values: Array) -> None:
    """A row of totals that has no label of its own still shows in the response."""
    others, last = values[:-1], values[-1]
    if len(others) > 9 and abs(last - others.sum()) <= 1e-6 * abs(last) and abs(last) > 4 * np.abs(others).max() > 0:
        warn(f"The last value of {name!r} is the sum of the others, as in a row of totals. Drop it.", DataWarning)


def _occurring(codes: Array, levels: Array) -> Array:
    return levels[np.bincount(codes[codes >= 0], minlength=len(levels)) > 0]


def _stated(levels: Array) -> list[str]:
    """Evenly spaced labels, without the words for a missing value."""
    return [text for text in levels[:: len(levels) // _SAMPLE + 1] if _appearance(text) not in _MISSING_WORDS]


def _are_dates(stated: list[str]) -> bool:
    return sum(_DATE.fullmatch(text) is not None for text in stated) >= max(0.8 * len(stated), 1)


def _is_float(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def explain_text(name: str, codes: Array, levels: Array) -> tuple[str, str]:
    """Examples of the text in a column that should hold numbers, and what is likely to have put it there."""
    used = _occurring(codes, levels)
    # A row that was dropped for its missing values has still made the column text.
    odd = [text for text in used if not _is_float(text)] or [text for text in levels if not _is_float(text)]
    examples = listing(odd or used, 3)
    if _are_dates(_stated(used)):
        return examples, " These are dates read as text: convert them with pandas.to_datetime."
    if name in (text.strip() for text in odd):
        return examples, " It holds its own name, as in a repeated header row: drop that row and convert the column."
    sample = [text.strip() for text in odd[:: len(odd) // _SAMPLE + 1]]
    commas = [text for text in sample if _DECIMAL_COMMA.fullmatch(text)]
    grouped = [text for text in sample if _THOUSANDS.fullmatch(text)]
    if set(commas) - set(grouped):
        return examples, " It has decimal commas: read the file with decimal=','."
    if grouped:
        other = ", or decimal commas (decimal=',')" if commas or re.search(r",\d\d?$", grouped[0]) else ""
        return examples, f" It has thousands separators (read the file with thousands=){other}."
    if odd and all(_appearance(text) in _MISSING_WORDS for text in odd):
        return examples, " That looks like a missing value: read the file with na_values=."
    words = [text for text in odd if not _NUMBER.fullmatch(text) and _appearance(text) not in _MISSING_WORDS]
    if odd and not words:
        return examples, " The numbers carry signs or symbols, such as of a currency or per cent: strip them."
    if words and len(words) <= 3 and len(words) < len(levels) - 1:
        rows = np.flatnonzero(np.isin(levels, words)[codes])
        if any(_appearance(text) in _TOTALS for text in words) or (len(rows) and rows[0] >= len(codes) - 3):
            return examples, " It is in a row of totals or a note below the data: drop that row and convert the column."
        if not len(rows) or rows[-1] < 3:
            return examples, " It seems to be in a row of units or a second header row: pass over it with skiprows=[1]."
    if sum(re.match(r"\s*[-+]?[\d.,]+\s*[^\W\d]", text) is not None for text in sample) > 0.8 * len(sample) > 0:
        return examples, " The numbers seem to carry their units: strip them."
    return examples, ""


def check_text_factor(name: str, codes: Array, levels: Array) -> None:
    """Catch numbers or dates that were read as text before they become a factor."""
    if levels.dtype.kind != "O":
        return
    used = _occurring(codes, levels)
    stated, ending = _stated(used), f"which makes a factor of {len(used):,} levels."
    if _are_dates(stated):
        warn(
            f"Column {name!r} looks like dates read as text ({listing(stated[:3])}), {ending} Convert it with "
            f"pandas.to_datetime, or write C({name}) if it is a factor.",
            DataWarning,
        )
        return
    numbers = sum(_NUMBER.fullmatch(text) is not None for text in stated)
    many = len(stated) > _PLAUSIBLE_LEVELS
    examples, cause = explain_text(name, codes, levels) if numbers >= 2 else ("", "")
    # One stray word among a few numbers is a level, unless it sits where a header or a total would.
    strays = np.isin(levels, [text for text in stated if not _NUMBER.fullmatch(text)])[codes].sum() if cause else 0
    if numbers < 2 or (numbers < (0.5 if many else 0.8) * len(stated) and not 0 < strays <= min(2, len(codes) / 20)):
        return
    message = (
        f"Column {name!r} looks like numbers read as text ({examples}), {ending}{cause} Convert it with "
        f"pandas.to_numeric, or write C({name}) if it is a factor."
    )
    if many:
        raise ValueError(message)
    warn(message, DataWarning)
