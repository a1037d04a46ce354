"""Turns results, and their absence, into alarms and a status."""
