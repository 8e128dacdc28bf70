"""Files and frames in, as records; results out, as files. No other package touches an input file."""
