"""Study files: one TOML file from a table of tests to a report. Run by the command line."""
