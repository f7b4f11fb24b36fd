"""Derives the site's menus, reference pages and links from plain Markdown."""

import dataclasses
import inspect
import pkgutil
import re
from pathlib import Path

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx

from cyalt_jax.inference.fits.predictions import Predictions

TOPIC_ROW = re.compile(r"^\| (.+?) \| (`cy\..*) \|$", re.MULTILINE)
PAGE_ROW = re.compile(r"^\| \[(.+?)\]\((.+?)\) \|", re.MULTILINE)
# What users are handed but never build, after the name that hands it to them.
RETURNED = {
    "cyalt_jax.Study": ["cyalt_jax.simulation.study.RawReplications"],
    "cyalt_jax.datasets.paper_study": ["cyalt_jax.datasets.paper.PaperStudy"],
}


def page_of(topic: str) -> str:
    return f"api/{topic.lower().replace(' ', '-')}"


def write_reference(app: Sphinx) -> None:
    """A page of docstrings for each row of the table in docs/api.md."""
    docs = Path(app.srcdir, "docs")
    (docs / "api").mkdir(exist_ok=True)
    for outdated in docs.glob("api/*.rst"):
        outdated.unlink()
    for topic, listed in TOPIC_ROW.findall((docs / "api.md").read_text(encoding="utf-8")):
        lines = [topic, "=" * len(topic)]
        for name in re.findall(r"`(cy\.[\w.]+)`", listed):
            for path in (in_full(name), *RETURNED.get(in_full(name), [])):
                value = pkgutil.resolve_name(path)
                if inspect.isclass(value):
                    lines.append(f"\n.. autoclass:: {path}")
                    if issubclass(value, Predictions):
                        lines.append("   :inherited-members:")
                elif inspect.isfunction(value):
                    lines.append(f"\n.. autofunction:: {path}")
        (docs / f"{page_of(topic)}.rst").write_text("\n".join(lines) + "\n", encoding="utf-8")


def add_menu(app: Sphinx, page: str, source: list[str]) -> None:
    """The pages that an index page lists in its table go below it in the sidebar."""
    if page == "docs/api":
        entries = [page_of(topic) for topic, _ in TOPIC_ROW.findall(source[0])]
    elif page.endswith("README"):
        entries = [f"{title} <{target}>" for title, target in PAGE_ROW.findall(source[0])]
    else:
        return
    source[0] += "\n".join(["\n```{toctree}", ":hidden:\n", *entries, "```\n"])


def link_names(app: Sphinx, page: nodes.document) -> None:
    """Code such as `cy.fit` or `Fit.mean` links to its entry. Other code finds none, and stays."""
    for code in list(page.findall(nodes.literal)):
        is_linked = isinstance(code.parent, nodes.reference | addnodes.pending_xref | nodes.title)
        if not is_linked and (name := re.fullmatch(r"([\w.]+)(\(.*\))?", code.astext())):
            target = {"refdomain": "py", "reftype": "obj", "reftarget": in_full(name[1])}
            code.replace_self(addnodes.pending_xref("", code.deepcopy(), **target))


def in_full(name: str) -> str:
    return f"cyalt_jax.{name.removeprefix('cy.')}"


def hide_constructors(
    app: Sphinx, kind: str, name: str, value: object, *_: object
) -> tuple[str, None] | None:
    """A result lists its attributes, and nobody calls its constructor."""
    has_fields = dataclasses.is_dataclass(value) or "Attributes:" in (value.__doc__ or "")
    return ("", None) if kind == "class" and has_fields and "Args:" not in value.__doc__ else None


def is_repeated(app: Sphinx, kind: str, name: str, value: object, *_: object) -> bool | None:
    """A named tuple's field, which its class lists already."""
    return True if str(value.__doc__).startswith("Alias for field number") else None


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", write_reference)
    app.connect("source-read", add_menu)
    app.connect("doctree-read", link_names)
    app.connect("autodoc-process-signature", hide_constructors)
    app.connect("autodoc-skip-member", is_repeated)
