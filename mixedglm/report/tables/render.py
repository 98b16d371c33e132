"""Tables of text, written as plain text, HTML, LaTeX, CSV or Markdown. A label never becomes markup."""

import csv
import io
import re
import textwrap
from dataclasses import dataclass, field

import numpy as np

from mixedglm._display import escaped

_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{character: "{" + character + "}" for character in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "|": r"\textbar{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "`": r"\textasciigrave{}",
    "²": r"\textsuperscript{2}",
}


class Number(str):
    """A formatted number, which may start with a minus sign even in a CSV file."""


def number(value: float, digits: int = 4) -> Number:
    """Fixed decimals where they show the value well, otherwise an exponent. NaN is left blank."""
    if np.isnan(value):
        return Number("")
    # Two digits of the value must show, or with few decimals one.
    plain = value == 0 or max(10.0**-digits, min(10.0 ** (1 - digits), 0.01)) <= abs(value) < 1e8
    return Number(f"{value + 0.0:.{digits}f}" if plain else f"{value:.2e}")


def fixed(value: float, digits: int) -> Number:
    return Number("" if np.isnan(value) else f"{value:.{digits}f}")


def probability(value: float) -> Number:
    return Number("<0.0001") if value < 1e-4 else fixed(value, 4)


@dataclass
class TextTable:
    """Rows of cells under an optional header. `left` lists the columns of labels, `rules` the rows under a line."""

    header: list[str]
    rows: list[list[str]]
    left: tuple[int, ...] = (0,)
    rules: tuple[int, ...] = ()

    @property
    def lines(self) -> list[list[str]]:
        return [self.header, *self.rows] if self.header else self.rows

    @property
    def ruled_lines(self) -> set[int]:
        """Which of `lines` have a rule above them."""
        return {1, *(at + 1 for at in self.rules)} if self.header else set(self.rules)

    @property
    def width(self) -> int:
        return len(self.lines[0])

    def alignments(self, left: str, right: str) -> list[str]:
        """For each column, a format's word for its alignment."""
        return [left if at in self.left else right for at in range(self.width)]


def _one_line(cell: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f]+", " ", cell)


def _markdown(cell: str) -> str:
    return re.sub(r"([\\`*_|<>\[\]&$~#])", r"\\\1", _one_line(cell))


def _latex(cell: str) -> str:
    text = "".join(_LATEX.get(character, character) for character in _one_line(cell))
    return re.sub(r"^(\(?)-", r"\1$-$", text) if isinstance(cell, Number) else text.replace("--", "-{}-")


def _spreadsheet(cell: str) -> str:
    risky = cell.lstrip()[:1] in ("=", "+", "-", "@") or cell[:1] in ("\t", "\r")
    return "'" + cell if risky and not isinstance(cell, Number) else cell


@dataclass(repr=False)
class Document:
    """A title, tables and notes.

    Examples
    --------
    >>> import mixedglm as mg
    >>> fit = mg.lmm("Reaction ~ Days + (1|Subject)", mg.datasets.load("sleepstudy")).fit()
    >>> fit.emmeans().summary().title
    'Marginal means of Reaction'
    """

    title: str
    sections: list[TextTable]
    notes: list[str] = field(default_factory=list)

    def as_text(self) -> str:
        """Plain text.

        Returns
        -------
        str
            What `print` shows.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.lmm("Reaction ~ Days + (1|Subject)", mg.datasets.load("sleepstudy")).fit()
        >>> fit.summary().as_text().splitlines()[0].strip()
        'Linear mixed model'
        """
        sizes = [
            [max(len(line[at]) for line in section.lines) for at in range(section.width)] for section in self.sections
        ]
        width = max(len(self.title), *(sum(widths) + 2 * (len(widths) - 1) for widths in sizes))
        out = [_one_line(self.title).center(width).rstrip()] if self.title else []
        for section, widths in zip(self.sections, sizes):
            spare = width - sum(widths) - 2 * (len(widths) - 1)
            for at in range(spare):
                widths[section.left[at % len(section.left)]] += 1
            out.append("=" * width)
            for at, line in enumerate(section.lines):
                if at in section.ruled_lines:
                    out.append("-" * width)
                cells = []
                for column, cell in enumerate(line):
                    justify = str.ljust if column in section.left else str.rjust
                    cells.append(justify(_one_line(cell), widths[column]))
                out.append("  ".join(cells).rstrip())
        notes = [textwrap.fill(note, max(width, 78), subsequent_indent="  ") for note in self.notes]
        return "\n".join([*out, "=" * width, *notes])

    def as_html(self) -> str:
        """An HTML fragment.

        Returns
        -------
        str
            One ``div``, with its styles inline.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.lmm("Reaction ~ Days + (1|Subject)", mg.datasets.load("sleepstudy")).fit()
        >>> fit.summary().as_html().splitlines()[:2]
        ['<div class="mixedglm">', '<p><strong>Linear mixed model</strong></p>']
        """

        def row(section: TextTable, line: list[str], tag: str, ruled: bool) -> str:
            style = "padding:2px 10px;border-top:1px solid #888" if ruled else "padding:2px 10px"
            cells = [
                f'<{tag} style="text-align:{side};{style}">{escaped(cell)}</{tag}>'
                for side, cell in zip(section.alignments("left", "right"), line)
            ]
            return f"<tr>{''.join(cells)}</tr>"

        out = ['<div class="mixedglm">']
        if self.title:
            out.append(f"<p><strong>{escaped(self.title)}</strong></p>")
        for section in self.sections:
            style = "border-collapse:collapse;border-top:2px solid #888;border-bottom:2px solid #888;margin:0 0 1em"
            out.append(f'<table style="{style};font-variant-numeric:tabular-nums">')
            rules = section.rules
            if section.header:
                out.append(f"<thead>{row(section, section.header, 'th', False)}</thead>")
                rules = (0, *rules)
            body = [row(section, line, "td", at in rules) for at, line in enumerate(section.rows)]
            out += ["<tbody>", *body, "</tbody></table>"]
        notes = [f'<p style="font-size:90%;margin:0.2em 0">{escaped(note)}</p>' for note in self.notes]
        return "\n".join([*out, *notes, "</div>"])

    def as_latex(self) -> str:
        r"""A LaTeX fragment, which needs the booktabs package.

        Returns
        -------
        str
            A ``center`` environment that holds the tables.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.lmm("Reaction ~ Days + (1|Subject)", mg.datasets.load("sleepstudy")).fit()
        >>> print(fit.summary().as_latex().splitlines()[2])
        \begin{tabular}{lrlr}
        """
        out = [r"\begin{center}"]
        if self.title:
            out.append(rf"\textbf{{{_latex(self.title)}}}\par\nopagebreak\medskip")
        for section in self.sections:
            columns = "".join(section.alignments("l", "r"))
            out += [rf"\begin{{tabular}}{{{columns}}}", r"\toprule"]
            for at, line in enumerate(section.lines):
                if at in section.ruled_lines:
                    out.append(r"\midrule")
                out.append(" & ".join(map(_latex, line)) + r" \\")
            out += [r"\bottomrule", r"\end{tabular}\par\medskip"]
        return "\n".join([*out, *(rf"{{\footnotesize {_latex(note)}\par}}" for note in self.notes), r"\end{center}"])

    def as_csv(self) -> str:
        """Comma-separated values. A label that a spreadsheet would run as a formula gets a leading apostrophe.

        Returns
        -------
        str
            The title, the tables and the notes, with an empty line between them.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.lmm("Reaction ~ Days + (1|Subject)", mg.datasets.load("sleepstudy")).fit()
        >>> mg.model_table(fit, digits=1).as_csv().splitlines()[:3]
        [',model 1', 'Intercept,251.4', ',(9.7)']
        """
        blocks = [[[self.title]]] if self.title else []
        blocks += [section.lines for section in self.sections]
        blocks.append([[note] for note in self.notes])
        buffer = io.StringIO()
        writer = csv.writer(buffer, lineterminator="\n")
        for block in blocks:
            for line in block:
                writer.writerow([_one_line(_spreadsheet(cell)) for cell in line])
            writer.writerow([])
        return buffer.getvalue().rstrip("\n") + "\n"

    def as_markdown(self) -> str:
        """Markdown, with pipe tables.

        Returns
        -------
        str
            The title, the tables and the notes.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.lmm("Reaction ~ Days + (1|Subject)", mg.datasets.load("sleepstudy")).fit()
        >>> mg.model_table(fit, digits=1).as_markdown().splitlines()[:3]
        ['|  | model 1 |', '| :--- | ---: |', '| Intercept | 251.4 |']
        """
        out = [f"**{_markdown(self.title)}**"] if self.title else []
        for section in self.sections:
            header = list(map(_markdown, section.header)) or [""] * section.width
            aligns = section.alignments(":---", "---:")
            lines = [header, aligns, *(list(map(_markdown, line)) for line in section.rows)]
            out.append("\n".join(f"| {' | '.join(line)} |" for line in lines))
        return "\n\n".join([*out, *map(_markdown, self.notes)]) + "\n"

    def __str__(self) -> str:
        return self.as_text()

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

    def _repr_latex_(self) -> str:
        return self.as_latex()
