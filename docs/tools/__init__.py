"""What makes the manual's generated pages, pictures and notebook: `make docs` and `make pictures` run it."""

from pathlib import Path

DOCS = Path(__file__).parents[1]
ROOT = DOCS.parent
GENERATED = "<!-- Generated from {source} by `make {target}`. Edit that, and not this page. -->"


def written_pages() -> list[Path]:
    """Those that are written by hand."""
    pages = sorted(DOCS.glob("*.md"))
    return [ROOT / "README.md", *(page for page in pages if not page.name.startswith(("reference", "gallery")))]
