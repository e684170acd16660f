"""Reads the user's objects once, and turns them into one `System`."""
