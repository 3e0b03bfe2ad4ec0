"""Where the books lie: in SQLite or in PostgreSQL, with the same tables and the same SQL."""
