"""Time, money and carbon of testing and recycling, from the inputs of one scenario."""
