"""Measures on a device what the forecasts assume: its contrast, its delays and its prices."""
