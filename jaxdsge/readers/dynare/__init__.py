"""The Dynare model language."""
