"""The HMP sweep."""
