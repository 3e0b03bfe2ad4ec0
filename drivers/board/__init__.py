"""What is wired to the Raspberry Pi itself."""
