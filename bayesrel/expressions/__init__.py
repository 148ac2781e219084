"""Formula text to arrays. The text is parsed against an allow-list and never run as code."""

from bayesrel.expressions._formula import Formula

__all__ = ["Formula"]
