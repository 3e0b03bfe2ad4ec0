"""The shell around the core: command line, configuration, loop, store, aggregator link and page."""
