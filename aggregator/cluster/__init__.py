"""One pool on many processes. Each speaks for a part of the homes, and one of them leads."""
