r"""The methods text as Markdown, HTML, LaTeX and BibTeX.

A paragraph is plain text in which ``[@a; @b]`` cites in brackets, ``@a`` cites within the
sentence, and a backslash makes the next character literal.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from html import escape

from bids_spatial.report.methods.bibliography import author_and_year, bibtex, in_full

Chapters = Mapping[str, Sequence[str]]
"""Paragraphs under their headings."""

_TOKEN = re.compile(r"\\(?P<literal>.)|\[(?P<several>@[^\]]+)\]|@(?P<one>\w+)|[^\\@\[]+|.")
_TEX = {
    **{character: f"\\{character}" for character in "#$%&_{}"},
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}",
    "<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}",
}  # fmt: skip
_TEX_START = r"""\documentclass{article}
\usepackage{iftex}
\ifPDFTeX\usepackage[T1]{fontenc}\else\usepackage{fontspec}\fi
\usepackage[round]{natbib}
\begin{document}
\section*{Methods}"""
_TEX_END = "\\bibliographystyle{plainnat}\n\\bibliography{CITATION}\n\\end{document}\n"


def literal(value: object) -> str:
    """Make a value from the data safe to stand in a paragraph."""
    text = f"{value:g}" if isinstance(value, float) else str(value)
    return re.sub(r"[\\@\[]", r"\\\g<0>", re.sub(r"[\x00-\x1f]", " ", text))


def check_citations(text: str) -> None:
    """Raise a KeyError if the bibliography lacks a work that the text cites."""
    _cited({"": [text]})


def as_markdown(chapters: Chapters) -> str:
    """Give the text with its reference list."""
    parts = ["# Methods"]
    for heading, paragraphs in chapters.items():
        parts += [f"## {heading}", *(_convert(text, _markdown) for text in paragraphs)]
    cited = "\n".join(f"- {_markdown(in_full(key))}" for key in _cited(chapters))
    return "\n\n".join([*parts, "## References", cited]) + "\n"


def as_html(chapters: Chapters) -> str:
    """Give the same as a fragment of a page."""
    parts = []
    for heading, paragraphs in chapters.items():
        parts += [f"<h3>{heading}</h3>", *(f"<p>{_convert(p, escape)}</p>" for p in paragraphs)]
    cited = [f"<li>{escape(in_full(key))}</li>" for key in _cited(chapters)]
    return "\n".join([*parts, "<h3>References</h3>", "<ul>", *cited, "</ul>"])


def as_tex(chapters: Chapters) -> str:
    """Give a document that cites from CITATION.bib."""
    parts = [_TEX_START]
    for heading, paragraphs in chapters.items():
        parts.append(rf"\subsection*{{{heading}}}")
        parts += [_convert(text, _tex, _natbib) for text in paragraphs]
    return "\n\n".join([*parts, _TEX_END])


def as_bibtex(chapters: Chapters) -> str:
    """Give the entries that the text cites, and no others."""
    return "\n".join(map(bibtex, _cited(chapters)))


def _author_year(keys: Sequence[str], bracketed: bool) -> str:
    works = [author_and_year(key) for key in keys]
    if bracketed:
        return "(" + "; ".join(f"{who}, {year}" for who, year in works) + ")"
    return "{} ({})".format(*works[0])


def _natbib(keys: Sequence[str], bracketed: bool) -> str:
    return rf"\cite{'p' if bracketed else 't'}{{{','.join(keys)}}}"


def _convert(
    paragraph: str,
    safe: Callable[[str], str],
    cite: Callable[[Sequence[str], bool], str] | None = None,
) -> str:
    def one(token: re.Match[str]) -> str:
        if not (keys := _keys(token)):
            return safe(token["literal"] or token[0])
        bracketed = bool(token["several"])
        return cite(keys, bracketed) if cite else safe(_author_year(keys, bracketed))

    return _TOKEN.sub(one, paragraph)


def _keys(token: re.Match[str]) -> list[str]:
    return re.findall(r"\w+", token["several"] or token["one"] or "")


def _cited(chapters: Chapters) -> list[str]:
    texts = (text for paragraphs in chapters.values() for text in paragraphs)
    keys = {key for text in texts for token in _TOKEN.finditer(text) for key in _keys(token)}
    return sorted(keys, key=in_full)


def _markdown(text: str) -> str:
    text = re.sub(r"[\\`*\[\]$~]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", text)
    return escape(text, quote=False)


def _tex(text: str) -> str:
    return "".join(_TEX.get(character, character) for character in text)
