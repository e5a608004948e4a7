"""The design of a group study: its formula, the coding of its columns, and its tests."""
