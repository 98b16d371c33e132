"""How the objects that we return show themselves, at a prompt and in a notebook."""

import html

import pandas as pd


def escaped(text: str) -> str:
    """For HTML. A span round a dollar sign keeps a notebook from reading mathematics."""
    return html.escape(text).replace("$", "<span>$</span>")


class Displayed:
    """A subclass says what to show in `_display`: lines of text and tables, the first of them its title."""

    def _display(self) -> list[str | pd.DataFrame]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return "\n".join(map(str, self._display()))

    def _repr_html_(self) -> str:
        title, *rest = self._display()
        pieces = [f"<p><strong>{escaped(str(title))}</strong></p>"]
        for part in rest:
            if isinstance(part, str):
                pieces.append(f"<p>{escaped(part)}</p>")
            else:
                pieces.append(part.to_html(max_rows=40, border=0).replace("$", "<span>$</span>"))
        return "\n".join(pieces)
