"""Notices what the user changes on a flowsheet while its controller runs."""
