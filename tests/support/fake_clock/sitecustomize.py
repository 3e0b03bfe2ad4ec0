"""A wall clock that a test sets, by writing its error in seconds to the file that CLOCK_ERROR names."""

import os
import time
from pathlib import Path

_true_time = time.time
time.time = lambda: _true_time() + float(Path(os.environ["CLOCK_ERROR"]).read_text())
