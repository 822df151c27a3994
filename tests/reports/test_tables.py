import csv
import html
import io
import re
import shutil
import subprocess

import pytest
from markdown_it import MarkdownIt

from zegot_jax.reports.tables import Estimate, Table, beyond_pdflatex

NAMES = ["a|b", "*x*", "_y_", "a_b", "[l](u)", "<b>", "50% & $5 #1", "{\\input x}", "~^", "a--b", "&amp;", 'a,"b"']
SCORES = Table(["run", "hIoU"], [["a", Estimate(61.64, 0.12)], ["b", Estimate(-1.0, None, (-2, 0.5))], ["c", None]])


def test_a_markdown_reader_shows_each_name_as_it_is():
    page = MarkdownIt("gfm-like", {"linkify": False}).render(Table(["name"], [[name] for name in NAMES]).markdown())
    cells = re.findall("<td>(.*)</td>", page)
    assert "<" not in "".join(cells)
    assert list(map(html.unescape, cells)) == NAMES


def test_csv_guards_only_what_a_spreadsheet_would_change():
    changed = ["=1+1", "+x", "-x", "@SUM(A1)", " =x", "007", "1e5", "3-4", "MARCH1", "true", "'quoted"]
    plain = [*NAMES, "0001.jpg", "may", "café", "class 7", "two\nlines"]
    text = Table(["name", "pixels"], [[name, -1234] for name in changed + plain]).csv()
    header, *rows = csv.reader(io.StringIO(text))
    assert header == ["name", "pixels"]
    assert rows == [[name, "-1234"] for name in [f"'{name}" for name in changed] + plain]


def test_an_estimate_is_one_cell_for_people_and_plain_numbers_in_csv():
    assert SCORES.markdown().splitlines()[2:] == ["| a | 61.6 ± 0.1 |", "| b | -1.0 [-2.0, 0.5] |", "| c | n/a |"]
    assert r"a & $61.6 \pm 0.1$ \\" in SCORES.latex()
    assert SCORES.csv() == "run,hIoU,hIoU deviation,hIoU low,hIoU high\na,61.64,0.12,,\nb,-1.0,,-2,0.5\nc,,,,"


def test_latex_gets_no_command_from_a_name():
    table = Table(["name"], [["50% & $5_#"], ["[1] {\\input x}"]], ["a\n\\note"]).latex()
    assert r"50\% \& \$5\_\# \\" in table
    assert r"{[}1{]} \{\textbackslash{}input x\} \\" in table
    assert r"\caption{a \textbackslash{}note}" in table


def test_latex_sets_numbers_as_numbers_and_tells_what_it_cannot_set():
    table = Table(["rate", "steps"], [[1e-05, 20000]], ["τ of cafe\u0301 and 猫"]).latex()
    assert r"$1\times 10^{-5}$ & $20{,}000$" in table
    assert (r"$\tau$ of café" in table, beyond_pdflatex(table)) == (True, "猫")


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
@pytest.mark.parametrize("packages", ["booktabs", "booktabs,graphicx"])
def test_pdflatex_sets_the_tables(tmp_path, packages):
    body = (
        Table(["λ = 0.2"], [[name] for name in NAMES], NAMES).latex() + Table(NAMES, [NAMES]).latex() + SCORES.latex()
    )
    page = f"\\documentclass{{article}}\\usepackage{{{packages}}}\\begin{{document}}\n{body}\n\\end{{document}}"
    (tmp_path / "page.tex").write_text(page, encoding="utf-8")
    done = subprocess.run(["pdflatex", "-halt-on-error", "page"], cwd=tmp_path, capture_output=True, input=b"")
    assert done.returncode == 0, done.stdout
    assert (b"Overfull" in done.stdout) == (packages == "booktabs")
