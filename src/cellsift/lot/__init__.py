"""The cells of a lot, with their tests, their references and their intake. `assembly.open_lot` is the way in."""
