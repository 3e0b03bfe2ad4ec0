"""Virtual homes, and the demo."""

import compat  # noqa: F401  (keeps released names working)
