"""From cells to packs: arrays in, arrays out."""
