"""What a device can do, now and over the planning horizon."""
