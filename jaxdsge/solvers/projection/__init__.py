"""Global decision rules, by collocation on a grid."""
