"""Read a model formula. Names are set aside before formulaic sees it, so nothing in it can run."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any

from bids_spatial.errors import UsageError

Term = tuple[str, ...]
"""The names that a term multiplies. The intercept has none."""

MAX_TERMS = 128
_MAX_ORDER = 6
_NAME = r"`[^`]+`|\"[^\"]+\"|'[^']+'|[\w.]+(?: +[\w.]+)*"
_VARIABLE = re.compile(
    rf"(?P<call>C|cr|bs)\(\s*(?P<inner>{_NAME})\s*(,\s*(Sum|(df\s*=\s*)?(?P<df>\d+))\s*)?\)"
    rf"|(?P<bare>{_NAME})(?P<called>\s*\()?"
)
_USUAL_DF = 4
_HOW = (
    "Join names with + * and :, as in 'arm * session + age'. C(name) makes a column categorical, "
    "cr(name, df=4) is a smooth curve, and a name with other signs goes in backticks."
)


@dataclass(frozen=True)
class Formula:
    """The terms of a model.

    Attributes
    ----------
    categorical : the names that stand in ``C()``
    splines : the basis (``cr`` or ``bs``) and degrees of freedom of each smooth variable
    """

    terms: tuple[Term, ...] = ()
    categorical: frozenset[str] = frozenset()
    splines: Mapping[str, tuple[str, int]] = field(default_factory=dict)
    intercept: bool = True

    @property
    def names(self) -> list[str]:
        """Its variables, in the order of their first terms."""
        return list(dict.fromkeys(name for term in self.terms for name in term))

    def request(self, name: str) -> str:
        """Spell a variable as `read_column` takes it."""
        return f"C({name})" if name in self.categorical else name


def parse_formula(text: str) -> Formula:
    """Read the right-hand side of a formula in the notation of Wilkinson and Rogers."""

    def refuse(reason: str) -> UsageError:
        return UsageError(f"The formula {text[:200]!r} {reason}")

    names: list[str] = []
    categorical, splines = set(), {}

    def set_aside(match: re.Match[str]) -> str:
        word = match["inner"] or match["bare"]
        if match["called"]:
            raise refuse(f"calls {word}(). Work that out in a column of the table. {_HOW}")
        if word.isdecimal():
            return word
        name = word[1:-1] if word[0] in "`'\"" else word
        names.extend([name] * (name not in names))
        if match["call"] == "C":
            categorical.add(name)
        elif match["call"]:
            splines[name] = match["call"], int(match["df"] or _USUAL_DF)
        return f" v{names.index(name)} "

    if "|" in re.sub("`[^`]*`", "", text):
        raise refuse("has a random effect. Leave it out: every test allows for the subject.")
    plain = _VARIABLE.sub(set_aside, re.sub(r"^[\w\s.]*~", "", text)).replace("^", "**")
    if re.search(r"(v\d+|\(\s*v\d+\s*\))\s*\*\*", plain):  # which would be the name itself
        raise refuse("takes a power of a name. Work that out in a column, or use cr(name, df=3).")
    words = _multiplied_out(plain, refuse)
    products = [term for term in words if term != ["1"]]
    if any(not 3 <= df <= 20 for _, df in splines.values()):
        raise refuse("needs a df from 3 to 20 for each smooth curve.")
    terms = tuple(tuple(names[int(word[1:])] for word in term) for term in products)
    return Formula(terms, frozenset(categorical), splines, ["1"] in words)


def with_margins(terms: Iterable[Term]) -> list[Term]:
    """Add the intercept and all that an interaction contains. Each term's names come sorted."""
    parts = (
        part
        for term in ((), *terms)
        for size in range(len(term) + 1)
        for part in combinations(sorted(term), size)
    )
    return list(dict.fromkeys(parts))


def _multiplied_out(plain: str, refuse: Callable[[str], UsageError]) -> list[list[str]]:
    """List the factors of each term of a formula whose names are v0, v1 and so on."""
    from formulaic import Formula as Algebra  # slow to import, and most commands have no formula
    from formulaic.errors import FormulaicError

    too_large = f"is too large. Keep to {MAX_TERMS} terms of at most {_MAX_ORDER} names."
    if not re.fullmatch(r"[v0-9\s+\-*:/()]+", plain) or not plain.strip():
        raise refuse(f"cannot be read. {_HOW}")
    if _is_huge(plain):
        raise refuse(too_large)
    try:
        parsed: Any = Algebra(plain)
    except (FormulaicError, SyntaxError):
        raise refuse(f"cannot be read. {_HOW}") from None
    words = [[factor.expr for factor in term.factors] for term in parsed]
    if not all(re.fullmatch(r"v\d+", word) for term in words if term != ["1"] for word in term):
        raise refuse(f"multiplies by a number. {_HOW}")
    if len(words) > MAX_TERMS:
        raise refuse(too_large)
    return words


def _is_huge(plain: str) -> bool:
    """Judge before the products are multiplied out, which could take hours."""
    depth, order = 0, 1
    for token in re.findall(r"\*\*\s*\d+|[*:/()+]", plain):
        depth += (token == "(") - (token == ")")
        if token.startswith("**"):
            order *= int(token[2:])
        order = 1 if token == "+" and not depth else order + (token in "*:/")
        if order > _MAX_ORDER or depth > _MAX_ORDER:
            return True
    return plain.count("v") > MAX_TERMS
