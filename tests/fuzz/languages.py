"""Strategies for expressions and formulas: some well-formed, some mangled, and some mere noise."""

from hypothesis import strategies as st

from postcard_core.data.functions import CATEGORICAL, LEARNED, MATHS

NUMBERS = ["0", "1", "2", "3", "0.5", "9", "99", "999", "1e30", "1e-300", "1e999", "TRUE", "-1"]
TEXTS = ['"west"', "'a'", '""', '"2020-01-01"', '"1"', "\"open('ran', 'w')\"", '"(50,65]"']
OPERATORS = ["+", "-", "*", "/", "^", "**", "%%", "==", "!=", "<", ">=", "&", "|", "%in%"]
COLUMNS = ["x", "age", "site", "arm", "y", "event", "gappy", "grade", "day", "`a b`"]
FUNCTIONS = [*MATHS, *LEARNED, *CATEGORICAL, "is.na", "c", "offset", "I", "I", "I"]
DEBRIS = [
    *OPERATORS,
    *"()[]{},.:;~=!@#$?`'\"\\\n\0 ",
    "lambda",
    " if ",
    " for ",
    " in ",
    "_0",
    "__",
    "1j",
    "0x",
    "\ud800",
]


def expressions(names, functions, leaves=8):
    def larger(inner):
        keyword = st.sampled_from(["", "", "", "base=", "df=", "degree=", "raw=", "state=", "x="])
        arguments = st.lists(st.builds("{}{}".format, keyword, inner), max_size=3).map(", ".join)
        return st.one_of(
            st.builds("{} {} {}".format, inner, st.sampled_from(OPERATORS), inner),
            st.builds("({} {} {})".format, inner, st.sampled_from(OPERATORS[:5]), inner),
            st.builds("{}({})".format, st.sampled_from(functions), inner),
            st.builds("{}({})".format, st.sampled_from(functions), arguments),
            st.builds("{}({})".format, st.sampled_from(["-", "!"]), inner),
        )

    atoms = st.one_of(*[st.sampled_from(names)] * 4, *[st.sampled_from(NUMBERS)] * 2, st.sampled_from(TEXTS))
    return st.recursive(atoms, larger, max_leaves=leaves)


@st.composite
def mangled(draw, texts):
    """Most are left whole. The others get a piece put in, taken out, or repeated many times."""
    text = draw(texts)
    start = draw(st.integers(0, len(text)))
    stop = draw(st.integers(start, min(start + 12, len(text))))
    piece = draw(st.sampled_from([None] * 6 + ["", text[start:stop] * 300]) | st.none() | st.sampled_from(DEBRIS))
    return text if piece is None else text[:start] + piece + text[stop:]


conditions = expressions(COLUMNS, FUNCTIONS)
factors = st.sampled_from(COLUMNS) | st.builds("{}({})".format, st.sampled_from(FUNCTIONS), conditions)
terms = st.recursive(
    factors | st.sampled_from([".", "1", "0"]),
    lambda inner: (
        st.builds("{} {} {}".format, inner, st.sampled_from([*"++++-*:/", "%in%"]), inner)
        | st.builds("({}){}".format, inner, st.sampled_from(["", "^2", "^9", "^(3)", "^99999999"]))
    ),
    max_leaves=6,
)
formulas = mangled(st.builds("{} ~ arm + {}".format, st.sampled_from(["y", "event"]) | factors, terms))
estimands = mangled(expressions(["psi1", "psi0", "pi"], list(MATHS), leaves=14))
