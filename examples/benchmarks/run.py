"""Runs the benchmarks and prints their tables. With --write it puts them in docs/benchmarks.md."""

import argparse
from pathlib import Path

import peers
import plain_loop
import planted
import profiles
import scale

DOCS = Path(__file__).resolve().parents[2] / "docs"


def with_table(page, name, text):
    """The page with `text` between the part's marker and the next end marker."""
    start, end = f"<!-- {name} -->\n", "<!-- end -->"
    before, rest = page.split(start)
    return f"{before}{start}\n{text}\n\n{rest[rest.index(end) :]}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="plain_loop, planted, peers, profiles or scale")
    parser.add_argument("--write", action="store_true", help="update the page and its picture")
    parser.add_argument("--tntp", nargs=2, metavar=("NETWORK", "TRIPS"), help="add a road network")
    options = parser.parse_args()
    reports = {
        "plain_loop": plain_loop.report,
        "planted": planted.report,
        "peers": peers.report,
        "profiles": lambda: profiles.report(options.write and DOCS / "images" / "profiles.png"),
        "scale": lambda: scale.report(options.tntp),
    }
    if unknown := set(options.parts) - set(reports):
        parser.error(f"unknown part: {', '.join(unknown)}")
    for name in options.parts or reports:
        print(f"\n{name}\n\n{(text := reports[name]())}", flush=True)
        if options.write:
            page = DOCS / "benchmarks.md"
            page.write_text(with_table(page.read_text("utf-8"), name, text), "utf-8")
