"""The local solve of one course on one grid."""
