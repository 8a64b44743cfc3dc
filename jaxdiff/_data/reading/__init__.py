"""From a file or a download to a series."""
