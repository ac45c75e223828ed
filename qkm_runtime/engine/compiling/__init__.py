"""Compile a caller's circuit into its transpiled form and its tiles, and cache the result.

The steps, in order, are:

1. `lifting` takes the angles out, so that circuits which differ in nothing else are one *template*.
2. `canonical` gives a circuit a standard form and a name, with the help of `inlining`.
3. `transpile` maps it onto the device, and `tiling` finds every patch, or *tile*, that can run it.
4. `layout` holds the result, and `store` caches it in memory, in the journal and on disk.
"""
