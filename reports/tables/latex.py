"""Any text as LaTeX that pdflatex compiles with no package."""

import re
import unicodedata

_UNKNOWN = r"\remlbenchchar"
# The character itself if the engine or the preamble knows it, and otherwise its number.
_DEFINITION = (
    rf"\providecommand{{{_UNKNOWN}}}[2]{{\ifdefined\Umathcode#1\else"
    r"\ifcsname u8:\detokenize{#1}\endcsname#1\else[U+#2]\fi\fi}"
)


def _commands(characters: str, names: str, form: str) -> dict[str, str]:
    return {c: form % name for c, name in zip(characters, names.split(), strict=True)}


_MATHS = {
    **_commands(
        "αβγδεζηθικλμνξπρςστυφχψωϵϑϕϖϱ",
        "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi pi rho "
        "varsigma sigma tau upsilon varphi chi psi omega epsilon vartheta phi varpi varrho",
        "\\%s",
    ),
    **_commands(
        "ΓΔΘΛΞΠΣΥΦΨΩ∆", "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega Delta", "\\%s"
    ),
    # TeX has no names for the Greek letters that look like Latin ones.
    **_commands("ΑΒΕΖΗΙΚΜΝΟΡΤΧ", "A B E Z H I K M N O P T X", r"\mathrm{%s}"),
    "ο": "o",
    **_commands("±∓×÷·⋅∘⊗⊕√∗", "pm mp times div cdot cdot circ otimes oplus surd ast", "\\%s"),
    **_commands("≤≥≠≈∼≡∝≪≫∈", "leq geq neq approx sim equiv propto ll gg in", "\\%s"),
    **_commands("∞∂∇∑∏∫ℓ⟨⟩", "infty partial nabla sum prod int ell langle rangle", "\\%s"),
    **_commands("←→↔⇒", "leftarrow rightarrow leftrightarrow Rightarrow", "\\%s"),
    **_commands("↑↓", "uparrow downarrow", "\\%s"),
    "−": "-",
    "′": "'",
}
# The fonts that LaTeX starts with lack these, but its T1 fonts need no package either.
_IN_T1 = r"{\fontencoding{T1}\selectfont%s}"
_TEXT = {
    **{c: f"\\{c}" for c in "&%$#_{}"},
    # A bracket or a star at the start of a row would be read as an option of the last \\.
    **{c: f"{{{c}}}" for c in "[]*"},
    **_commands("\\~^<>|", "backslash asciitilde asciicircum less greater bar", r"\text%s{}"),
    **_commands(
        "‘’“”¡", "quoteleft quoteright quotedblleft quotedblright exclamdown", r"\text%s{}"
    ),
    **_commands("°€‰•¿—", "degree euro perthousand bullet questiondown emdash", r"\text%s{}"),
    **_commands("ßæÆœŒøØłŁı£§†‡", "ss ae AE oe OE o O l L i pounds S dag ddag", r"\%s{}"),
    **_commands("ðÐþÞđĐŋŊ", "dh DH th TH dj DJ ng NG", _IN_T1 % r"\%s"),
    **_commands(
        "«»„‚", "guillemotleft guillemotright quotedblbase quotesinglbase", _IN_T1 % r"\%s"
    ),
    **_commands("‹›", "guilsinglleft guilsinglright", _IN_T1 % r"\%s"),
    "˛": _IN_T1 % r"\k{}",
    "–": "--",
    "‐": "-",
    "⁄": "/",
}
_ABOVE = "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030c"
_MATHS_ACCENTS = _commands(_ABOVE, "grave acute hat tilde bar breve dot ddot check", "\\%s{%%s}")
_ACCENTS = {
    **_commands(_ABOVE + "\u030a\u030b", "` ' ^ ~ = u . \" v r H", "\\%s{%%s}"),
    **_commands("\u0323\u0326\u0327\u0331", "d textcommabelow c b", "\\%s{%%s}"),
    "\u0328": _IN_T1 % r"\k{%s}",
}
_SCRIPTS = {"<super>": r"\textsuperscript{%s}", "<sub>": r"\textsubscript{%s}"}


def escaped(text: str) -> str:
    # An empty group keeps two hyphens in a name from becoming one dash.
    return re.sub(
        "(-(?=-))|.[\u0300-\u036f]*", lambda found: "-{}" if found[1] else _letter(found[0]), text
    )


def definitions(latex: str) -> list[str]:
    """The lines that must come before this escaped text."""
    return [_DEFINITION] * (_UNKNOWN in latex)


def _letter(letter: str) -> str:
    """One character with its accents."""
    if letter in _MATHS:
        return f"${_MATHS[letter]}$"
    if letter in _TEXT or letter.isascii():
        return _TEXT.get(letter, letter)
    base, *marks = list(unicodedata.normalize("NFD", letter))
    if base in _MATHS and all(mark in _MATHS_ACCENTS for mark in marks):
        return f"${_accented(_MATHS[base], marks, _MATHS_ACCENTS)}$"
    latin = base.isalnum() and (base.isascii() or base in _TEXT)
    if latin and all(mark in _ACCENTS for mark in marks):
        dotless = base in "ij" and any(mark in _ABOVE for mark in marks)
        return _accented(f"\\{base}" if dotless else _letter(base), marks, _ACCENTS)
    if len(letter) > 1:
        return "".join(map(_letter, letter))
    # Unicode knows that ² is a raised 2, that µ is μ, and that … is three full stops.
    plain = unicodedata.normalize("NFKC", letter)
    if plain != letter:
        kind = unicodedata.decomposition(letter).split()[0]
        if kind == "<fraction>":  # or 2½ would read as 21/2
            return r"$\frac{" + plain.replace("⁄", "}{") + "}$"
        return _SCRIPTS.get(kind, "%s") % escaped(plain)
    return f"{_UNKNOWN}{{{letter}}}{{{ord(letter):04X}}}"


def _accented(latex: str, marks: list[str], accents: dict[str, str]) -> str:
    for mark in marks:
        latex = accents[mark] % latex
    return latex
