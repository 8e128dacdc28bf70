"""The SQLite store of lots and their files."""
