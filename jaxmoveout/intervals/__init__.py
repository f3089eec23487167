"""Interval moveout parameters from effective ones (Wang and Tsvankin, 2009)."""
