"""Keeping the library's own labels clear of users' names."""

from collections.abc import Container


def unclaimed(label: str, names: Container[str]) -> str:
    """The label, with as many underscores after it as make it differ from these names."""
    return unclaimed(label + "_", names) if label in names else label
