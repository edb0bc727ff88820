"""`pypsa-prosumer fetch-traces`."""

import argparse

from pypsa_prosumer.networks._nem14.fetch import fetch_traces


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    parser.add_argument("folder", metavar="DIR", help="where to put the traces")
    parser.add_argument("--base-url", metavar="URL", help="a mirror to download from")


def execute(folder: str, base_url: str | None) -> None:
    """Download the NEM's demand, wind and solar traces of 2010."""
    print(f"Traces are in {fetch_traces(folder, base_url=base_url)}. Give it as --traces.")
