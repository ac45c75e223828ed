"""The journal: the database from which a run resumes, and what the run has cost.

`database`, `locking` and `damage` look after the file. `journal`, `tasks` and `decisions` read and
write its `records`. `identity` ties a folder to one run, and `snapshot` reads it from outside.
`prices`, `totals` and `usage` count the QPU seconds.
"""
