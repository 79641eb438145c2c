"""The grammar of .emm files."""
