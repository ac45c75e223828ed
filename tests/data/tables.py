"""Helpers for tests of the reader."""


def table(**columns):
    """Return a CSV table of the given columns, and a last one `x` of plain numbers."""
    rows = zip(*columns.values(), strict=True)
    return f"{','.join(columns)},x\n" + "".join(
        ",".join(f'"{cell}"' for cell in row) + f",{i * 7 % 11}.5\n" for i, row in enumerate(rows)
    )


def notices(dataset):
    return " ".join(dataset.notices)
