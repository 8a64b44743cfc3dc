"""What the library raises and warns."""


class DataError(ValueError):
    """The data cannot be used. The message names the value and a way out."""


class ModelError(ValueError):
    """The model, or the method asked of it, cannot be used. The message says why."""


class FitWarning(UserWarning):
    """A result came back, but it failed or needs care."""
