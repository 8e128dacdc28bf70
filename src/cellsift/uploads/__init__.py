"""A lot's folder in the web app: the tester's files, its tables and their columns."""
