"""The HMP method. Functions marked `@compiled` run as machine code; the rest start them and read their answers."""
