"""Devices that Home Assistant knows, over its WebSocket API."""
