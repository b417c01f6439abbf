"""Formulas: their grammar, their values, and what they learn from the data.

We parse and evaluate the text ourselves. formulaic supplies the splines and the contrasts, and
multiplies out the columns; it is given values and never text to run.
"""

from diffgames.tables.formulas.design import Design, matrix
from diffgames.tables.formulas.terms import split, variables

__all__ = ["Design", "matrix", "split", "variables"]
