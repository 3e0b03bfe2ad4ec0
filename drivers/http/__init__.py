"""Devices with a JSON interface over HTTP."""
