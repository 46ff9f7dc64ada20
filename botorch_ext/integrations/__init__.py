"""Bridges to other libraries, each behind the extra of its name: `ax` and `simopt`."""
