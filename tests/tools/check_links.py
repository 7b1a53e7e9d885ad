"""Checks that every relative link in the project's Markdown files leads to a file, and to a heading in it."""

import re
import sys
from itertools import pairwise
from pathlib import Path

from markdown_it import MarkdownIt

# Folders that hold build output, and not the project's own pages.
SKIPPED = {".git", "target", "node_modules"}


def parse(page):
    return MarkdownIt("commonmark").enable("table").parse(page.read_text())


def anchors(page):
    """The names that GitHub gives to the page's headings."""
    tokens = parse(page)
    for opening, heading in pairwise(tokens):
        if opening.type == "heading_open":
            text = "".join(part.content for part in heading.children)
            yield re.sub(r"[^\w\- ]", "", text.lower()).replace(" ", "-")


def links(page):
    for token in parse(page):
        for part in token.children or []:
            target = part.attrGet("href") or part.attrGet("src")
            if target and not re.match(r"[a-z]+:", target):
                yield target


def problem_with(page, link):
    path, _, anchor = link.partition("#")
    target = page.parent / path if path else page
    if not target.exists():
        return "there is no such file"
    if anchor and (target.suffix != ".md" or anchor not in anchors(target)):
        return "there is no such heading"
    return None


def pages(folder):
    for entry in sorted(folder.iterdir()):
        if entry.is_dir() and entry.name not in SKIPPED:
            yield from pages(entry)
        elif entry.suffix == ".md":
            yield entry


root = Path(sys.argv[1] if len(sys.argv) > 1 else ".")
checked = [(page, link, problem_with(page, link)) for page in pages(root) for link in links(page)]
broken = [f"{page}: {link}: {problem}" for page, link, problem in checked if problem]
print("\n".join(broken) or f"All {len(checked)} links lead somewhere.")
sys.exit(1 if broken else 0)
