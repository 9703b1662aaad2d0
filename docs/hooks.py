"""What MkDocs needs beyond `docs/`: the two READMEs, the catalogues, and formulas that need no script to be typeset."""

import html
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

from jaxcens.families import FAMILIES
from jaxcens.families.degradation import DEGRADATION
from jaxcens.schemes import SCHEMES

ROOT = Path(__file__).parent.parent
_CATALOGUES = {"<!-- families -->": FAMILIES | DEGRADATION, "<!-- schemes -->": SCHEMES}
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_files(files: Files, config: Any) -> None:
    for name, source in {"index.md": "README.md", "examples.md": "examples/README.md"}.items():
        text = re.sub(r"\]\((\.\./)?docs/", "](", (ROOT / source).read_text())
        files.append(File.generated(config, name, content=text.replace("examples/README.md", "examples.md")))


def on_page_markdown(markdown: str, **_: Any) -> str:
    for mark, catalogue in _CATALOGUES.items():
        entries = (f"::: {kind.__module__}.{kind.__name__}" for _, kind in sorted(catalogue.items()))
        markdown = markdown.replace(mark, "\n\n".join(entries))
    return markdown


def _typeset(found: re.Match[str]) -> str:
    # Browsers leave no space between an operator's name and its argument.
    formula = re.sub(r"\\ln (?=\w)", r"\\ln\\,", html.unescape(found[2]))
    return convert(formula, display="block" if found[1] == "div" else "inline")


def on_page_content(content: str, **_: Any) -> str:
    return _FORMULA.sub(_typeset, content)
