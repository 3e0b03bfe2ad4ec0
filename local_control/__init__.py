"""The pure core of the gateway: no input, no output and no clock."""

__version__ = "0.1.0"
