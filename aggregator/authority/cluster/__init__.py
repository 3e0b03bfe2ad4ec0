"""A NATS cluster as the broker: each node's files, and the callout that keeps the broker's rules there."""
