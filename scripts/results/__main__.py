"""Run the studies of docs/results.md, and write that page with its figures.

    python scripts/results --traces nem2010 --out results

Repeating the command does only what is missing. The page's words are in page.md.jinja.
"""

import argparse
import logging
from pathlib import Path

from figures import draw_all
from page import render
from runs import read_studies, run_studies
from weeks import read_weeks, run_weeks

DOCS = Path(__file__).resolve().parents[2] / "docs"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--traces", type=Path, help="from `pypsa-prosumer fetch-traces`")
    parser.add_argument("--out", type=Path, default=Path("results"), help="folder for the studies")
    parser.add_argument("--workers", type=int, help="processes; by default one for each core")
    parser.add_argument("--page-only", action="store_true", help="use the studies that are there")
    args = parser.parse_args()
    logging.disable(logging.INFO)
    if not args.page_only:
        if args.traces is None:
            parser.error("give --traces, or --page-only")
        run_studies(args.out, args.traces, args.workers)  # refuses a folder of other traces
        run_weeks(args.out, args.traces, args.workers)

    runs, weeks = read_studies(args.out), read_weeks(args.out)
    for name, table in ("summary", runs), ("weeks", weeks):
        table.to_csv(DOCS / "figures" / f"{name}.csv", float_format="%.7g")
    draw_all(args.out, weeks, DOCS / "figures")
    (DOCS / "results.md").write_text(render(DOCS / "figures"), "utf-8")


if __name__ == "__main__":
    main()
