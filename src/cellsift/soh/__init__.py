"""Models: fitted to reference cells, calibrated, stored, and applied to a lot."""
