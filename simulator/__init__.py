"""Virtual homes, and the demo."""
