"""Proofs on a local grid: a feeder with its market, and the published cap."""
