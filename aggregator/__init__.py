"""The cooperative's side. None of it is loaded on a box."""

import compat  # noqa: F401  (keeps released names working)
