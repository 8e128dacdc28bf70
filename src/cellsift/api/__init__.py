"""One module for each public function, named after it. Each wires the other packages together, and writes nothing."""
