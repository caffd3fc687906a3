"""Formulas as plain text or LaTeX, in the notation of the paper."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from gputdi.algebra.paths import LINKS, Word
from gputdi.algebra.polynomial import Term

_LATEX_SYMBOLS = {"D": r"\mathcal{D}", "eta": r"\eta", "eta~": r"\tilde\eta^q", "a~": r"\tilde a"}
_LATEX_ESCAPES = str.maketrans(
    {"<": "$<$", ">": "$>$", "\\": r"\textbackslash{}", "^": r"\^{}", "~": r"\~{}"}
    | {special: "\\" + special for special in "_&%$#{}"}
)


@dataclass(frozen=True)
class Notation:
    latex: bool

    def symbol(self, name: str, index: object) -> str:
        if self.latex:
            return f"{_LATEX_SYMBOLS.get(name, name)}_{{{index}}}"
        return f"{name}_{index}"

    def shifted(self, word: Word, operand: str = "") -> str:
        """The advance i>j is written D_-ij."""
        operators = [self.symbol("D", f"{'-' * s.advance}{s.start}{s.end}") for s in word]
        return " ".join([*operators, operand]).strip()

    def sum(self, parts: Iterable[tuple[float, str]]) -> str:
        text = ""
        for weight, factor in parts:
            size = "" if abs(weight) == 1 and factor else f"{abs(weight):.6g}"
            text += f" {'-' if weight < 0 else '+'} {f'{size} {factor}'.strip()}"
        if not text:
            return "0"
        return text[3:] if text[1] == "+" else f"-{text[3:]}"

    def polynomial(self, terms: Iterable[Term], link: str) -> str:
        return self.sum((t.weight, self.shifted(t.word)) for t in terms if t.link == link)

    def formula(self, terms: Sequence[Term]) -> str:
        """The whole combination, a link to a line."""
        lines = [
            rf"&\left({self.polynomial(terms, link)}\right) {self.symbol('eta', link)}"
            for link in LINKS
            if any(term.link == link for term in terms)
        ]
        return r"\begin{aligned}" + (r" \\ +".join(lines) or "0") + r"\end{aligned}"

    def paragraph(self, text: str) -> str:
        return text.translate(_LATEX_ESCAPES) if self.latex else text

    def equations(self, sides: Iterable[tuple[str, str]]) -> str:
        if self.latex:
            lines = " \\\\\n".join(f"{left} &= {right}" for left, right in sides)
            return f"\\begin{{align*}}\n{lines}\n\\end{{align*}}"
        return "\n".join(f"  {left} = {right}" for left, right in sides)

    def table(self, header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
        """Rows of formulas. As text a row takes a line per cell, since the cells are long."""
        if self.latex:
            lines = [" & ".join(header) + r" \\ \hline"]
            lines += [
                " & ".join(f"${cell}$" if cell else "" for cell in row) + r" \\" for row in rows
            ]
            body = "\n".join(lines)
            return f"\\begin{{tabular}}{{{'l' * len(header)}}}\n{body}\n\\end{{tabular}}"
        width = max(map(len, header))
        return "\n".join(
            f"  {header[0]} {row[0]}"
            + "".join(
                f"\n    {name:<{width}}  {cell}"
                for name, cell in zip(header[1:], row[1:], strict=True)
                if cell
            )
            for row in rows
        )


TEXT = Notation(latex=False)
LATEX = Notation(latex=True)
