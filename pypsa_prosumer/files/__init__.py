"""Users' files. One reader serves traces and tables of prosumers."""

from pypsa_prosumer.files.options import check_read_options, parse_read_options
from pypsa_prosumer.files.prosumers import add_prosumers, input_files

__all__ = ["add_prosumers", "check_read_options", "input_files", "parse_read_options"]
