"""Logs of jobs: their columns, dates, units and time zones."""
