"""The shell around the core: command line, configuration, loop, store, aggregator link and page."""

import compat  # noqa: F401  (keeps released names working)
