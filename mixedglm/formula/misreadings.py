"""Signs that a column was typed or read wrongly. A column of text comes as codes into its distinct labels."""

import html
import re
import unicodedata

import numpy as np

from mixedglm._checks import listing
from mixedglm._types import Array
from mixedglm._warnings import DataWarning, warn

_NUMBER = re.compile(r"""[\s'=("]*[<>$€£¥]?\s*[-+−–]?[$€£¥]?(\d[\d,.'’\s]*|[.,]\d+)([eE][-+]?\d+)?\s*[-%€$£)"]?\s*""")
_MONTHS = "january february march april may june july august september october november december"
_MONTH = "(" + "|".join(f"{month}|{month[:3]}" for month in _MONTHS.split()) + r"|sept)\.?"
_DATE = re.compile(
    r"\s*([a-z]{3,9},? )?"
    r"(\d{4}([-/.])\d\d?\3\d\d?|\d\d?([-/.])\d\d?\4(\d\d|\d{4})|(19|20)\d\d-(0[1-9]|1[0-2])"
    rf"|\d\d?(st|nd|rd|th|\.)?[- /]?{_MONTH}[- /,]*\d{{2,4}}|{_MONTH} \d\d?(st|nd|rd|th)?,? \d{{4}})"
    r"([T, ]+\d\d?:\d\d.*)?\s*",
    re.IGNORECASE,
)
_SEASON = re.compile(r"\d\d(\d\d)-(\d\d)")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}((?:[,'’\s]\d{3})+(\.\d+)?|(\.\d{3}){2,}|(?:[.'’\s]\d{3})+,\d+)")
_WITH_UNIT = re.compile(r"\s*[-+]?[\d.,]+\s*[^\W\d]")
_DECIMAL_COMMA = re.compile(r"[-+−]?\d*,\d+([eE][-+]?\d+)?")
# Words that are hardly ever a level. Among numbers, the others stand for a missing value too.
_NEVER_LEVELS = frozenset({"", "na", "n/a", "n.a", "#n/a", "nan", "<na>", "null", "\\n", "?", "#value!", "#div/0!"})
_MISSING_WORDS = _NEVER_LEVELS | {"none", "missing", "-", "--", "nd", "n.d"}
_TOTALS = frozenset({"total", "totals", "total:", "grand total", "subtotal", "sum", "average", "mean", "overall"})
_PUNCTUATION = str.maketrans("‘’“”‐‑–—−", "''\"\"-----")
_ACCENT = re.compile("(?<=[A-Za-z])[\u0300-\u036f]+")
# What a terminal, a web page or Markdown leaves round a label, and control characters.
_MARKUP = re.compile(r"\x1b\[[\d;]*m|</?(?:[biup]|br|em|strong|span|font|div|td)\b[^<>]*>|[\x00-\x08\x0e-\x1f\x7f]")
_EMPHASIS = re.compile(r"^(\*\*|__|`)(.*\w.*)\1$")
_QUOTED = re.compile(r"^'(.+)'$")
# A space between digits may separate two numbers.
_IDLE_SPACE = re.compile(r"(?<!\d) | (?!\d)")
_PLAUSIBLE_LEVELS = 20
_SAMPLE = 500


def _appearance(text: str) -> str:
    """One spelling for labels that a reader takes for the same."""
    if text.isascii() and text.isalnum():
        return text.lower()
    text = _EMPHASIS.sub(r"\2", html.unescape(_MARKUP.sub("", text)))
    if not text.isascii():
        text = _ACCENT.sub("", unicodedata.normalize("NFKD", text)).translate(_PUNCTUATION)
        text = "".join(character for character in text if unicodedata.category(character) != "Cf")
    return " ".join(text.casefold().split()).rstrip(". ").strip('"')


def _shown(text: str) -> str:
    """The label quoted, and with escapes too if it has characters that could hide a difference."""
    return repr(text) if text.isascii() else f"{text!r} ({text!a})"


def check_labels(name: str, codes: Array, levels: Array) -> None:
    """Warn of levels that are twins, or that are no levels at all. Every level must occur."""
    if levels.dtype.kind != "O":
        return
    keys = [_appearance(text) for text in levels]
    position = dict(zip(keys, range(len(keys))))
    squeezed = [key if key.isalnum() else _IDLE_SPACE.sub("", _QUOTED.sub(r"\1", key)) for key in keys]
    twin = dict(zip(squeezed, range(len(keys))))
    if len(twin) < len(keys):
        at = next(at for at, key in enumerate(squeezed) if twin[key] != at)
        warn(
            f"Column {name!r} has labels that differ only in case, spaces, accents, punctuation, markup or encoding, "
            f"such as {_shown(levels[at])} and {_shown(levels[twin[squeezed[at]]])}. They are taken as different "
            "levels.",
            DataWarning,
        )
    # A dash is a level beside a plus sign, and "Na" is sodium.
    has_plus = any("+" in key for key in keys[:_SAMPLE])
    words = _NEVER_LEVELS if has_plus else _NEVER_LEVELS | {"-", "--"}
    suspects = {levels[position[key]] for key in words & position.keys()}
    if gaps := sorted(suspects - {"Na"}):
        warn(
            f"Column {name!r} has the label {listing(gaps)}, which looks like a blank or missing value but is taken as "
            "a level. If it is missing, read the file with na_values=; if not, rename it.",
            DataWarning,
        )
    for key in sorted((_TOTALS | {_appearance(name)}) & position.keys()):
        label = levels[position[key]]
        rows = np.flatnonzero(codes == position[key])
        is_only_last = rows.tolist() == [len(codes) - 1] and len(codes) > len(levels)
        is_rare = len(rows) < 0.25 * len(codes) / len(levels)
        if key in _TOTALS and is_only_last:
            warn(f"Column {name!r} ends with {label!r}, as in a row of totals. Drop it.", DataWarning)
        elif label == name and len(name) > 1 and is_rare:
            warn(f"Column {name!r} holds its own name, as in a repeated header row. Drop that row.", DataWarning)


def check_total(name: str, values: Array) -> None:
    """A row of totals that has no label of its own still shows in the response."""
    others, last = values[:-1], values[-1]
    is_sum = len(others) > 9 and abs(last - others.sum()) <= 1e-6 * abs(last)
    # A total also dwarfs the others, which a count that equals their sum by chance does not.
    if is_sum and abs(last) > 4 * np.abs(others).max() > 0:
        warn(f"The last value of {name!r} is the sum of the others, as in a row of totals. Drop it.", DataWarning)


def _occurring(codes: Array, levels: Array) -> Array:
    """The levels that some row has."""
    return levels[np.bincount(codes[codes >= 0], minlength=len(levels)) > 0]


def _stated(levels: Array) -> list[str]:
    """Evenly spaced labels, without the words for a missing value."""
    return [text for text in levels[:: len(levels) // _SAMPLE + 1] if not _is_missing_word(text)]


def _are_dates(stated: list[str]) -> bool:
    """Whether most of the labels are written as dates."""
    if all(map(_is_season, stated)):
        return False
    return sum(_DATE.fullmatch(text) is not None for text in stated) >= 0.8 * len(stated)


def _is_season(text: str) -> bool:
    """Such as the school year 2010-11."""
    years = _SEASON.fullmatch(text)
    return years is not None and int(years[2]) == int(years[1]) + 1


def _is_float(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return text.isascii()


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
    if not odd:
        return examples, ""
    sample = [text.strip() for text in odd[:: len(odd) // _SAMPLE + 1]]
    cause = _spelling_cause(sample) or _stray_cause(odd, codes, levels)
    if not cause and sum(_WITH_UNIT.match(text) is not None for text in sample) > 0.8 * len(sample):
        cause = " The numbers seem to carry their units: strip them."
    return examples, cause


def _spelling_cause(odd: list[str]) -> str:
    """How numbers were written so that they did not read as numbers, or nothing."""
    commas = [text for text in odd if _DECIMAL_COMMA.fullmatch(text)]
    grouped = [text for text in odd if _THOUSANDS.fullmatch(text)]
    if set(commas) - set(grouped):
        return " It has decimal commas: read the file with decimal=','."
    if grouped:
        other = ", or decimal commas (decimal=',')" if commas or re.search(r",\d\d?$", grouped[0]) else ""
        return f" It has thousands separators (read the file with thousands=){other}."
    stated = [text for text in odd if not _is_missing_word(text)]
    if not stated:
        return ""
    if all(not text.isascii() and _is_float(unicodedata.normalize("NFKC", text)) for text in stated):
        return " It has full-width digits or other special characters: convert them with .str.normalize('NFKC')."
    if all(_NUMBER.fullmatch(text) for text in stated):
        return " The numbers carry signs or symbols, such as of a currency, a minus or per cent: rewrite them."
    return ""


def _stray_cause(odd: list[str], codes: Array, levels: Array) -> str:
    """What a few words among numbers are, judged by the rows that they are in, or nothing."""
    words = [text for text in odd if not _NUMBER.fullmatch(text) and not _is_missing_word(text)]
    if not words:
        cause = " That looks like a missing value: read the file with na_values=."
        if _rows_with(odd, codes, levels).tolist() == [0]:
            cause += " If the first row is a row of units, pass over it with skiprows=[1]."
        return cause
    if len(words) > 3 or len(words) >= len(levels) - 1:
        return ""
    rows = _rows_with(words, codes, levels)
    if any(_appearance(text) in _TOTALS for text in words) or (len(rows) and rows[0] >= len(codes) - 3):
        return " It is in the last rows, as totals or a note would be: drop that row, or correct the cell."
    if not len(rows) or rows[-1] < 3:
        return " It may be in a row of units or a second header: pass over that with skiprows=[1], or correct the cell."
    return ""


def _is_missing_word(text: str) -> bool:
    return _appearance(text) in _MISSING_WORDS


def _rows_with(texts: list[str], codes: Array, levels: Array) -> Array:
    wanted = set(texts)
    return np.flatnonzero(np.array([text in wanted for text in levels])[codes])


def warn_of_text_dates(name: str, codes: Array, levels: Array) -> bool:
    """Warn of dates that were read as text and are about to become a factor. Returns whether it did."""
    used = _occurring(codes, levels)
    stated = _stated(used)
    if not _are_dates(stated):
        return False
    warn(
        f"Column {name!r} looks like dates read as text ({listing(stated[:3])}), which makes a factor of "
        f"{len(used):,} levels. Convert it with pandas.to_datetime, or write C({name}) if it is a factor.",
        DataWarning,
    )
    return True


def warn_of_text_numbers(name: str, codes: Array, levels: Array) -> bool:
    """Likewise for numbers. With more levels than a factor is likely to have, it is an error."""
    used = _occurring(codes, levels)
    stated = _stated(used)
    words = [text for text in stated if not _NUMBER.fullmatch(text)]
    numbers = len(stated) - len(words)
    if numbers < 2 or _are_dates(stated):
        return False
    examples, cause = explain_text(name, codes, levels)
    many = len(stated) > _PLAUSIBLE_LEVELS
    mostly_numbers = numbers >= (0.5 if many else 0.8) * len(stated)
    # One stray word among a few numbers is a level, unless it sits where a header or a total would.
    has_stray_row = cause and 0 < len(_rows_with(words, codes, levels)) <= min(2, len(codes) / 20)
    if not (mostly_numbers or has_stray_row):
        return False
    message = (
        f"Column {name!r} looks like numbers read as text ({examples}), which makes a factor of {len(used):,} "
        f"levels.{cause} Convert it with pandas.to_numeric, or write C({name}) if it is a factor."
    )
    if many:
        raise ValueError(message)
    warn(message, DataWarning)
    return True
