"""Devices described as data, and the engine that reads and steers them over Modbus or HTTP."""
