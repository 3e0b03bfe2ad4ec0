"""The pure core of the gateway: no input, no output and no clock."""

import compat  # noqa: F401  (keeps released names working)

__version__ = "0.1.0"
