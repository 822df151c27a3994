"""One table, as Markdown, CSV, LaTeX or aligned text. A name stays text in each: it never becomes markup or formula."""

import csv
import dataclasses
import io
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from typing import TypeAlias

# What a spreadsheet would take for a formula, a number, a date or a truth value.
_NOT_READ_AS_TEXT = re.compile(
    r"\s*[=+\-@＝＋－＠].*|['\t\r].*|\s*(true|false)\s*|(?=.*\d)([\d\s.,:/%$€£()+-]|(?<=\d)e|[ap]m"
    r"|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?)+",
    re.IGNORECASE | re.DOTALL,
)
_MARKUP = re.compile(r"[\\`*\[\]<>|~&$]|(?<![^\W_])_|_(?![^\W_])")  # an underscore within a word is plain
_GREEK_LETTERS = "αβγδεζηθκλμνξπρστφχψωΓΔΘΛΠΣΦΨΩ"
_GREEK_NAMES = """alpha beta gamma delta varepsilon zeta eta theta kappa lambda mu nu xi pi rho sigma tau varphi chi psi
omega Gamma Delta Theta Lambda Pi Sigma Phi Psi Omega"""
_LATEX = str.maketrans(
    {
        **{letter: f"\\{letter}" for letter in "&%$#_{}"},
        **{letter: f"{{{letter}}}" for letter in "[]*"},  # after the \\ of the row before, they would be its arguments
        **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
        **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"},
        **{'"': r'\texttt{"}', "`": r"\textasciigrave{}"},  # they would become curly quotes
        **{"±": r"$\pm$", "×": r"$\times$", "−": "$-$", "≤": r"$\leq$", "≥": r"$\geq$", "→": r"$\to$"},
        **{letter: f"$\\{name}$" for letter, name in zip(_GREEK_LETTERS, _GREEK_NAMES.split(), strict=True)},
    }
)
# LaTeX's own commands, so that no package is needed. A table that is wider than the line shrinks if graphicx is loaded.
_FLOAT = r"""\begin{table}
\centering
\caption{%s}
\smallskip
\sbox0{\begin{tabular}{%s}
\toprule
%s
\midrule
%s
\bottomrule
\end{tabular}}
\ifdefined\resizebox\ifdim\wd0>\linewidth\sbox0{\resizebox{\linewidth}{!}{\usebox0}}\fi\fi
\usebox0
\end{table}"""


@dataclasses.dataclass(frozen=True)
class Estimate:
    """A number and its spread. In CSV each part gets a column of its own, and is not rounded."""

    value: float
    deviation: float | None = None
    interval: Sequence[float] | None = None
    decimals: int = 1
    signed: bool = False

    def __str__(self) -> str:
        form = f"{'+' * self.signed}z.{self.decimals}f"
        text = f"{self.value:{form}}"
        if self.deviation is not None:
            text += f" ± {self.deviation:.{self.decimals}f}"
        return text + (f" [{self.interval[0]:{form}}, {self.interval[1]:{form}}]" if self.interval else "")

    @property
    def parts(self) -> dict[str, float | None]:
        low, high = self.interval or (None, None)
        return {"": self.value, " deviation": self.deviation, " low": low, " high": high}


Cell: TypeAlias = str | int | float | Estimate | None  # None is a number that there is not


@dataclasses.dataclass(frozen=True)
class Table:
    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    notes: Sequence[str] = ()  # sentences below it, or in LaTeX its caption. CSV has no place for them

    def render(self, form: str) -> str:
        return {"markdown": self.markdown, "csv": self.csv, "latex": self.latex}[form]()

    def text(self, left: Iterable[int] = (0,)) -> str:
        """For a terminal. The columns in `left` are aligned to the left."""
        lines, left = self._lines(str), set(left)
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        forms = [f"{'<' if place in left else '>'}{width}" for place, width in enumerate(widths)]
        aligned = ("  ".join(map(format, line, forms)).rstrip() for line in lines)
        return "\n".join([*aligned, *self.notes])

    def markdown(self) -> str:
        header, *rows = self._lines(_in_markdown)
        table = "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])
        return "\n\n".join([table, *map(_in_markdown, self.notes)])

    def latex(self) -> str:
        """A `table` for the booktabs package."""
        header, *rows = (" & ".join(line) + r" \\" for line in self._lines(_in_latex, _number_in_latex))
        kinds = "".join("l" if self._is_text(place) else "r" for place in range(len(self.header)))
        return _FLOAT % ("\n".join(map(_in_latex, self.notes)), kinds, header, "\n".join(rows))

    def csv(self) -> str:
        """Text that a spreadsheet would evaluate or convert gets an apostrophe in front."""
        columns: list[list[Cell]] = []
        for place, title in enumerate(self.header):
            cells = [row[place].parts if isinstance(row[place], Estimate) else {"": row[place]} for row in self.rows]  # type: ignore[union-attr]
            for part in Estimate(0).parts:
                if not part or any(cell.get(part) is not None for cell in cells):
                    columns.append([title + part, *(cell.get(part) for cell in cells)])
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(map(_in_csv, row) for row in zip(*columns, strict=True))
        return text.getvalue().removesuffix("\n")

    def _is_text(self, place: int) -> bool:
        return {type(row[place]) for row in self.rows} - {type(None)} == {str}

    def _lines(self, of_text: Callable[[str], str], of_number: Callable[[str], str] = str) -> list[list[str]]:
        def shown(cell: Cell) -> str:
            if isinstance(cell, str):
                return of_text(cell)
            return "n/a" if cell is None else of_number(f"{cell:,}" if isinstance(cell, int) else str(cell))

        return [list(map(shown, row)) for row in [self.header, *self.rows]]


def listed(items: Sequence[str]) -> str:
    """As in `a, b and c`."""
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def beyond_pdflatex(latex: str) -> str:
    """The characters in it that are not Western, for which pdflatex needs a package or has no font."""
    return "".join(dict.fromkeys(letter for letter in latex if letter > "\u017f" and letter not in "–—‘’“”…€"))


def _one_line(text: str) -> str:
    return " ".join(text.splitlines())


def _in_markdown(text: str) -> str:
    return _MARKUP.sub(r"\\\g<0>", _one_line(text))


def _in_latex(text: str) -> str:
    plain = unicodedata.normalize("NFC", _one_line(text)).translate(_LATEX)  # macOS stores é as two characters
    return re.sub(r"([-',])(?=\1)", r"\1{}", plain)  # a pair would become a dash or a quotation mark


def _number_in_latex(number: str) -> str:
    number = re.sub(r"e\+?(-?)0*(\d+)", r"\\times 10^{\1\2}", re.sub(r",(?=\d)", "{,}", number))
    return "$" + number.replace("±", r"\pm").replace(" [", r"\ [") + "$"


def _in_csv(cell: Cell) -> Cell:
    if not isinstance(cell, str):
        return cell
    return ("'" * bool(_NOT_READ_AS_TEXT.fullmatch(cell)) + cell).replace("\r", " ")  # csv would leave that unquoted
