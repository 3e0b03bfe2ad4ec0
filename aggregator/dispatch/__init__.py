"""Shares setpoints and orders out over the homes, and corrects from their meters."""
