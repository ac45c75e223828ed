"""Measure on a device what the forecasts assume: its contrast, its delays and its prices.

A *tile* is a patch of the device that runs one row of angles at a time, beside the other tiles.
Its *contrast* is the share of a known signal that it keeps, from none (0) to all (1). A checkup
measures that for each *setting*: a repetition delay, with tiles that are spaced or that touch.

Its result is the *findings*, a dict of plain JSON values that `qkm checkup --json` prints. `jobs`
designs the jobs and `running` runs them. `findings` and `bills` draw the conclusions, which
`tables` and `page` show.
"""
