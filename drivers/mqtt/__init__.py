"""MQTT: connections to a broker, and devices that are reached through one."""
