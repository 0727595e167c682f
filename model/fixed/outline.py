"""A formula split into the operators that join its terms, and the variables that they join."""

import ast
import keyword
import re
import warnings

from remlbench.model.fixed.expression import (
    CONSTANTS,
    OPERATOR_WORDS,
    Variable,
    as_written,
    variable,
)

_OPENING = re.compile(r"(?<![\w.])(?P<function>[\w.]+ *)?\(|\{")
_OPERAND = r"[-+ ]*[\w.]+ *"
_ENDS_IN_A_PRODUCT = re.compile(rf"(?<![*%])[*/](?:{_OPERAND}\*\*)*{_OPERAND}$")


class Outline:
    """`text` is the formula with a plain identifier in place of each call and each odd name."""

    def __init__(self, formula: str) -> None:
        if "~" in re.sub(r"`[^`]*`", "", formula):
            raise ValueError("give only what follows the '~', and name the trait in 'response'")
        self._names: dict[str, str] = {}
        self._calls: dict[str, str] = {}
        self._variables: dict[str, Variable] = {}
        # Calls pass through Python's parser, where a column cannot be called `class` or `305d`,
        # and where a caret, R's power, binds less tightly than a sum.
        plain = re.sub(r"`[^`]*`|[\w.\u0300-\u036f]+", self._stand_in, formula)
        self.text = self._without_calls(plain.replace("^", "**"))

    def variable(self, word: str) -> Variable:
        """What a word of `text` stands for; ValueError if it is a call that is not allowed."""
        if word not in self._variables:
            if word in self._calls or "[" in word:
                self._variables[word] = variable(self._calls.get(word, word), self._names)
            else:
                name = self._names.get(word, word)
                spelling = f"`{name}`" if word in self._names else name
                self._variables[word] = Variable(name, name, spelling=spelling)
        return self._variables[word]

    def restored(self, message: str) -> str:
        """A message about `text`, in the user's words."""
        calls = {word: as_written(call, self._names) for word, call in self._calls.items()}
        words = self._names | calls
        return re.sub(r"\w+", lambda word: words.get(word[0], word[0]), message)

    def _stand_in(self, found: re.Match[str]) -> str:
        """A plain identifier for a column's name that is not one."""
        word = found[0]
        number = re.fullmatch(r"(\d+\.?\d*|\.\d+)([eE]\d*)?", word)
        if number or word in ("in", "True", "False", "."):
            return word
        name = word.strip("`")
        plain = all(p.isidentifier() and not keyword.iskeyword(p) for p in name.split("."))
        ours = re.match(r"_(call|column)_", name)
        if plain and name.isascii() and not ours and (name == word or name not in CONSTANTS):
            return name
        return _key(self._names, name, "column")

    def _without_calls(self, text: str) -> str:
        pieces, done, start = [], 0, 0
        while opening := _OPENING.search(text, start):
            start, end = opening.end(), _closing(text, opening.end() - 1)
            if end is None:
                break
            inside = text[start:end]
            if opening["function"]:
                source = f"{opening['function']}({inside})"
            elif opening[0] == "{":
                source = inside
            elif re.search(r"[<>=&!]", level := _top_level(inside)) and "|" not in level:
                # R reads a comparison in brackets as a factor.
                source = f"factor({inside})"
            else:
                continue
            source = self._in_python(source)
            # A column in braces is the same variable as that column.
            bare = re.fullmatch(r"[A-Za-z_][\w.]*", source) and source not in CONSTANTS
            word = source if bare else _key(self._calls, source, "call")
            pieces += [text[done : opening.start()], f" {word} "]
            done = start = end + 1
        return "".join([*pieces, text[done:]])

    def _in_python(self, source: str) -> str:
        """With R's operators replaced, and with the same blanks however it was typed."""
        shown = self.restored(source)
        for found in re.finditer(r"%/?%", source):
            if _ENDS_IN_A_PRODUCT.search(_top_level(source[: found.start()])):
                raise ValueError(f"in {shown}, add brackets to say what {found[0]} divides")
        source = source.replace("%/%", "//").replace("%%", "%")
        source = re.sub(r"&|\||!(?!=)|%in%", lambda sign: f" {OPERATOR_WORDS[sign[0]]} ", source)
        try:
            with warnings.catch_warnings(action="ignore"):
                return ast.unparse(ast.parse(source.strip(), mode="eval"))
        except SyntaxError:
            raise ValueError(f"cannot read {shown}. Put odd column names in `backticks`") from None


def _key(known: dict[str, str], value: str, kind: str) -> str:
    """The identifier that stands for `value`, which is added to `known` if it is new."""
    key = next((k for k, v in known.items() if v == value), f"_{kind}_{len(known)}_")
    known[key] = value
    return key


def _closing(text: str, opening: int) -> int | None:
    pair, depth = "()" if text[opening] == "(" else "{}", 0
    for at in range(opening, len(text)):
        depth += (text[at] == pair[0]) - (text[at] == pair[1])
        if not depth:
            return at
    return None


def _top_level(text: str) -> str:
    """With a letter in place of each pair of brackets and what they hold."""
    levels = [""]
    for piece in re.split(r"([(){}])", text):
        if piece in ("(", "{"):
            levels.append("")
        elif piece in (")", "}") and len(levels) > 1:
            levels.pop()
            levels[-1] += "x"
        else:
            levels[-1] += piece
    return "(".join(levels)
