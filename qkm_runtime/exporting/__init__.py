"""A run's supplement: its counts, jobs, circuits and settings, as files that need no qkm_runtime.

`supplement` writes the folder. `counts` writes its main table one piece at a time, and asks
`legends` what each line measured. `datasets` writes the records and centroids that those lines
name, `circuits` the OpenQASM and its angles, and `page` the description of it all.
"""
