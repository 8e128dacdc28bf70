"""What every other package shares: records, flags, chemistry, settings, messages and errors."""
