"""Nonresponse weights, and bounds on what missing outcomes could hide."""
