"""Car chargers, which call the box and speak OCPP 1.6J or 2.0.1."""
