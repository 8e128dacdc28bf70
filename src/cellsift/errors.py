"""The errors that cellsift raises on purpose. Each message names the cause and the remedy."""


class CellsiftError(Exception):
    """The base of every error that a user can mend."""


class InputError(CellsiftError):
    """The input cannot give a result."""


class UsageError(CellsiftError):
    """An option or a setting is wrong."""


class OutputError(CellsiftError):
    """The results cannot be written. Nothing was changed."""
