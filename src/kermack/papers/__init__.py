"""The papers that Kermack reproduces.

A paper is a module with a `CITATION`, a generator `reproduce(settings)` of the parts in `frame`,
and one entry in PAPERS. It uses the public API alone, so that it doubles as an example.
"""

PAPERS = ("alsulami", "takagi", "gu", "raaijmakers", "ang")
