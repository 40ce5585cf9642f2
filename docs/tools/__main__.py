"""Write the generated parts of the manual."""

import argparse
from pathlib import Path

import matplotlib

from docs.tools import DOCS, examples, gallery, notebook, reference, written_pages


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m docs.tools", description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("reference", help="the reference, from the docstrings")
    commands.add_parser("notebook", help="the tour, as a notebook").add_argument("path", type=Path)
    shown = commands.add_parser("examples", help="run the pages' examples, and rewrite their output and pictures")
    shown.add_argument("pages", nargs="*", type=Path, help="all unless given")
    drawn = commands.add_parser("gallery", help="run the files of models/, and write the gallery")
    drawn.add_argument("models", nargs="*", help="those whose pictures to remake; all unless given")
    options = parser.parse_args()
    matplotlib.use("agg")

    if options.command == "reference":
        _write(reference.pages())
    elif options.command == "notebook":
        notebook.write(DOCS / "tour.md", options.path)
    elif options.command == "examples":
        for page in options.pages or written_pages():
            examples.refresh(page.resolve())
    else:
        for name in options.models or gallery.names():
            gallery.make_pictures(name)
        _write(gallery.pages())


def _write(pages: dict[str, str]) -> None:
    for name, text in pages.items():
        (DOCS / name).write_text(text, "utf-8")


if __name__ == "__main__":
    main()
