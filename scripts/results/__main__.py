"""Solve the sample weeks of docs/results.md, and write that page with its figures.

    python scripts/results --traces nem2010 --out results

Repeating the command solves only what is missing. The page's text is in page.md.jinja.
"""

import argparse
from pathlib import Path

from answers import read_weeks
from figures import draw_all
from page import render
from weeks import cases, run_weeks

DOCS = Path(__file__).resolve().parents[2] / "docs"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--traces", type=Path, help="from `pypsa-prosumer fetch-traces`")
    parser.add_argument("--out", type=Path, default=Path("results"), help="folder for the weeks")
    parser.add_argument("--workers", type=int, help="processes; by default one for each core")
    parser.add_argument("--page-only", action="store_true", help="use the weeks that are there")
    args = parser.parse_args()
    if not args.page_only:
        if args.traces is None:
            parser.error("give --traces, or --page-only")
        run_weeks(cases(), args.out, args.traces, args.workers)

    table = DOCS / "figures" / "weeks.csv"
    read_weeks(args.out).to_csv(table, float_format="%.7g")
    draw_all(args.out, DOCS / "figures")
    (DOCS / "results.md").write_text(render(table), "utf-8")


if __name__ == "__main__":
    main()
