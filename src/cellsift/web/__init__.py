"""The workshop's web page: a thin shell over the library, with a workspace for its lots."""
