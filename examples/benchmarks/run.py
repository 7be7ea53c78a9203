"""Runs the benchmarks and prints their tables. With --write it puts them in docs/benchmarks.md."""

import argparse
import sys
from pathlib import Path

import awkward_sets
import cities
import large_models
import maros_meszaros
import modelling
import peers
import plain_loop
import planted
import profiles
import scale
import stacks
import verdicts

DOCS = Path(__file__).resolve().parents[2] / "docs"


def with_table(page, name, text):
    """The page with `text` between the part's marker and the next end marker."""
    start, end = f"<!-- {name} -->\n", "<!-- end -->"
    before, rest = page.split(start)
    return f"{before}{start}\n{text}\n\n{rest[rest.index(end) :]}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="the names of modules here; by default, all")
    parser.add_argument("--write", action="store_true", help="update the page and its picture")
    parser.add_argument("--tntp", nargs=2, metavar=("NETWORK", "TRIPS"), help="add a road network")
    parser.add_argument("--peer", default=sys.executable, help="a Python that has AequilibraE")
    parser.add_argument("--mat", metavar="FOLDER", help="add the programs of Maros and Mészáros")
    options = parser.parse_args()
    reports = {
        "plain_loop": plain_loop.report,
        "planted": planted.report,
        "verdicts": verdicts.report,
        "awkward_sets": awkward_sets.report,
        "peers": peers.report,
        "stacks": stacks.report,
        "modelling": modelling.report,
        "large_models": large_models.report,
        "cities": lambda: cities.report(options.tntp, options.peer),
        "profiles": lambda: profiles.report(options.write and DOCS / "images" / "profiles.png"),
        "scale": lambda: scale.report(options.tntp),
    }
    if options.mat:
        picture = options.write and DOCS / "images" / "maros_meszaros.png"
        reports["maros_meszaros"] = lambda: maros_meszaros.report(options.mat, picture)
    if unknown := set(options.parts) - set(reports):
        parser.error(f"unknown part: {', '.join(unknown)}")
    for name in options.parts or reports:
        print(f"\n{name}\n\n{(text := reports[name]())}", flush=True)
        if options.write:
            page = DOCS / "benchmarks.md"
            page.write_text(with_table(page.read_text("utf-8"), name, text), "utf-8")
