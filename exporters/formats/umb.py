"""UMB, the binary format of Storm and PRISM. Its reader and its writer share nothing, and have a file each."""

from exporters.formats.umb_reader import read
from exporters.formats.umb_writer import write

__all__ = ["read", "write"]
