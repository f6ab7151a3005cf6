"""The encoder of raw tables. docs/internals/encoding.rst specifies it.

    column → fields → views → terms → features

A field sorts a column's cells into levels: bins, categories or tokens. A view groups a field's
levels and gives each a value. A term is one view, or a cross of several, and owns a range of
features. All of these are planned on a sample of the rows, and are then fixed for good.
"""
