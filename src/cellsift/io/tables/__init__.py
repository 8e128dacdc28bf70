"""What all tabular formats share: from text or a sheet to a header, columns, units and records."""
