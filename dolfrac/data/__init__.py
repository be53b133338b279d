"""The functions that users give: formulas, fields, coefficients and boundary markers."""
