"""The journal: the database from which a run resumes.

`database`, `locking` and `damage` look after the file. `journal`, `tasks` and `decisions` read and
write its `records`. `identity` ties a folder to one run.
"""
