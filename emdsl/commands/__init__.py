"""One module for each command. The command line and `import emdsl` offer the same functions."""
