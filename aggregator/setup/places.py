"""Where things are on a server. The units in `deploy/broker` name the same places."""

USER = "osb-authority"  # also the aggregator's, whose page invites and revokes
AUTHORITY = "/var/lib/osb-authority"
STATE = "/var/lib/osb-pool"
SETTINGS = "/etc/osb-pool"
CONFIG = f"{SETTINGS}/pool.toml"
UNITS = "/etc/systemd/system"
MOSQUITTO = "/etc/mosquitto/mosquitto.conf"
MOSQUITTO_PARTS = "/etc/mosquitto/conf.d"
