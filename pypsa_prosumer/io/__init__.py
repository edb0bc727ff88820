"""Users' files. One reader serves series, traces and tables of prosumers."""

from pypsa_prosumer.io.options import check_read_options, parse_read_options
from pypsa_prosumer.io.prosumers import add_prosumers, input_files
from pypsa_prosumer.io.reading import read_series

__all__ = [
    "add_prosumers",
    "check_read_options",
    "input_files",
    "parse_read_options",
    "read_series",
]
