"""Tables for notebooks. Whatever goes into one stays text."""

from collections.abc import Iterable, Sequence
from html import escape

# Without these classes a notebook would typeset what stands between two dollar signs.
_NO_MATHEMATICS = "tex2jax_ignore mathjax_ignore"


def table(
    caption: str,
    header: Sequence[str],
    rows: Iterable[Sequence[str]],
    notes: Iterable[str],
    warnings: Iterable[str],
) -> str:
    """Return a table whose rows begin with their names, and below it the notes and warnings."""
    lines = [f'<div class="{_NO_MATHEMATICS}"><table>', _tagged("caption", [caption])]
    lines += [f"<tr>{_tagged('th', header)}</tr>"] if header else []
    lines += [f"<tr>{_tagged('th', row[:1])}{_tagged('td', row[1:])}</tr>" for row in rows]
    lines += ["</table>", _tagged("p", notes)]
    lines += [f"<p><strong>Warning:</strong> {escape(warning)}</p>" for warning in warnings]
    return "\n".join([*lines, "</div>"])


def _tagged(tag: str, texts: Iterable[str]) -> str:
    return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)
