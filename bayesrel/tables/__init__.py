"""Reading and checking users' tables, and writing tables that are safe to open."""

from bayesrel.tables._check import TableCheck, check_table
from bayesrel.tables._read import read_table
from bayesrel.tables._write import format_table, write_table

__all__ = ["TableCheck", "check_table", "format_table", "read_table", "write_table"]
