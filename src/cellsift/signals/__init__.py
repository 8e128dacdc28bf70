"""What any log may show, whatever its test: steps, gaps, faulty sensors, full capacity tests and dQ/dV."""
