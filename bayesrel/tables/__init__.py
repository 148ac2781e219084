"""Reading users' tables, and writing tables that are safe to open."""

from bayesrel.tables._read import read_table

__all__ = ["read_table"]
