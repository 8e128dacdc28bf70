"""One module per job. Each wires the parts together and returns a result that writes nothing until asked."""
