"""Writes the cffi declarations for the public header: `python declarations.py HEADER OUTPUT`."""

import re
import sys
from pathlib import Path

from cffi import FFI

header, output = sys.argv[1:]
ffi = FFI()
# cffi reads plain declarations and numeric #defines, and no other directive.
ffi.cdef(re.sub(r"(?m)^#(?!define \w+ \d).*$", "", Path(header).read_text()))
ffi.set_source("_declarations", None)
ffi.emit_python_code(output)
